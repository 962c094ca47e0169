"""A term of the linear predictor: a structure, or the product of two, and the rows that it reaches."""

from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from scipy import sparse

from mbym_jax.data.term_rows import EFFECT, Levels
from mbym_jax.distributions import Kronecker, NonCentred
from mbym_jax.distributions.base import SpatialEffect, joint_form
from mbym_jax.distributions.form import Form
from mbym_jax.models.priors.marginals import Marginals
from mbym_jax.models.priors.parameters import Parameters, ParameterVector, Report, Reweighted, Values
from mbym_jax.models.projected_term import Grid, ProjectedTerm
from mbym_jax.models.terms.base import Latent


class Loadings(NamedTuple):
    """The levels of ``loading=``, and the parameters that their loadings follow from."""

    levels: Levels
    free: ParameterVector


class Term(ProjectedTerm):
    """An effect of a formula, with its distribution and its hyperparameters.

    Attributes
    ----------
    structure, second
        The factors. The second has the scale 1.
    labels
        The dimensions of its variable in ``posterior.nc``, which follow the formula, with their labels.
    centre : (across,) or None
        The mean of its Gaussian density, before the constraints cut that.
    """

    def __init__(
        self,
        name: str,
        structure: Latent,
        grid: Grid,
        second: Latent | None = None,
        second_written_first: bool = False,
        slope: np.ndarray | None = None,
        loadings: Loadings | None = None,
        diagonal: float = 0.0,
        centre: np.ndarray | None = None,
    ) -> None:
        super().__init__(name, grid, slope, loadings.levels if loadings else None)
        self.structure, self.second, self.loadings, self.diagonal = structure, second, loadings, diagonal
        self.centre = centre
        self.field, self.second_field = structure.field, second.field if second else None
        self.has_parts, self.multivariate = structure.has_parts, structure.multivariate
        self.suits_jumps, self.has_two_scales = structure.suits_jumps, structure.has_two_scales
        self._stored_axes = (1, 2, 0) if second_written_first else (2, 1, 0)
        stored = [levels for axis in self._stored_axes if (levels := grid[axis]) is not None]
        self.labels = {dim: labels for levels in stored for dim, labels in levels.labels.items()}
        self.site = EFFECT if name == EFFECT else f"{EFFECT}/{name}/"
        self._prefix = "" if name == EFFECT else f"{name}_"

    @property
    def title(self) -> str:
        """In words."""
        return self.structure.title + (f", times {self.second.title}" if self.second else "")

    @property
    def groups(self) -> list[Parameters]:
        """Its hyperparameters, under their own names."""
        second = self.second.parameters if self.second else []
        return [*self.structure.parameters, *second, *([self.loadings.free] if self.loadings else [])]

    @property
    def improper(self) -> list[str]:
        """The hyperparameters whose prior cannot be drawn from."""
        return [self.key(name) for group in self.groups for name in group.improper]

    @property
    def flat_scales(self) -> list[str]:
        """The hyperparameters that have a flat prior."""
        return [self.key(name) for group in self.groups if not isinstance(group, Reweighted) for name in group.improper]

    @property
    def has_draws(self) -> bool:
        """Whether the effect has exact draws, given its hyperparameters."""
        flat = self.structure.field.flat or (self.second and self.second.field.flat)
        return not (flat or self.corrected_by or self.diagonal or self._reweighted)

    @property
    def _reweighted(self) -> list[Latent]:
        return [factor for factor in (self.structure, self.second) if factor is not None and factor.is_reweighted]

    @property
    def corrected_by(self) -> tuple[str, ...]:
        """The hyperparameters that its ``log_correction`` reads."""
        if self.centre is None:
            return self.structure.corrected_by
        return (*self.structure.parameter_names, *(self.second.aliases.values() if self.second else ()))

    @property
    def likelihood_reads(self) -> list[str]:
        """The hyperparameters that enter beside the effect's distribution."""
        loading = ["loading"] if self.loadings else []
        return [self.key(name) for name in (*self.corrected_by, *loading)]

    def key(self, name: str) -> str:
        """The model's name for one of the term's hyperparameters."""
        return self._prefix + name

    def sample(self) -> Values:
        """The NumPyro statements for its hyperparameters."""
        values = self.sampled(self.groups)
        for at, (factor, given) in enumerate(self._factor_values(values)):
            if factor.is_reweighted:
                numpyro.factor(f"{self.scope}constant{at}", factor.repeats * factor.log_weight(given).sum())
        return values

    @property
    def scope(self) -> str:
        """What the names of its hyperparameters' sites start with."""
        return f"term/{self.name}/" if self._prefix else ""

    def sampled(self, groups: list[Parameters]) -> Values:
        """Those for some of its ``groups``."""

        def statements() -> Values:
            return {self.key(name): value for group in groups for name, value in group.sample().items()}

        return numpyro.handlers.scope(statements, self.scope, divider="")() if self.scope else statements()

    def sites_among(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        """Those that are its own, under their names within its ``scope``."""
        return {name.removeprefix(self.scope): value for name, value in sites.items() if name.startswith(self.scope)}

    def _without_prefix(self, values: Mapping[str, Any]) -> Values:
        of_term = {name: value for name, value in values.items() if name.startswith(self._prefix)}
        return {name.removeprefix(self._prefix): value for name, value in of_term.items()}

    def report(self, values: Values, groups: list[Parameters] | None = None) -> Report:
        """The hyperparameters on the scales that users read: all, or those of some ``groups``."""
        unprefixed, report = self._without_prefix(values), {}
        if groups is None:
            report, groups = self.structure.report(unprefixed), self.groups[len(self.structure.parameters) :]
        for group in groups:
            report |= group.report(unprefixed)
        (column,) = self.grid.column.labels if self.grid.column else ("outcome",)
        rename = {} if self.structure.multivariate else {"outcome": column}
        return {
            self.key(name): (tuple(rename.get(d, d) for d in dims), value) for name, (dims, value) in report.items()
        }

    def marginals(self) -> Marginals:
        """The prior densities of what it reports."""
        known = self.structure.marginals()
        for group in self.groups[len(self.structure.parameters) :]:
            known |= group.marginals()
        return {self.key(name): marginal for name, marginal in known.items()}

    def _factor_values(self, values: Values) -> list[tuple[Latent, Values]]:
        """Pair each factor with its hyperparameters, under the names that it has for them."""
        unprefixed = self._without_prefix(values)
        if self.second is None:
            return [(self.structure, unprefixed)]
        given = {name: unprefixed[alias] for name, alias in self.second.aliases.items()}
        given["sigma"] = jnp.ones(len(self.second.outcomes))
        if self.structure.multivariate:  # whose outcomes are an axis of its event, and not of its batch
            given = {name: value[0] for name, value in given.items()}
        return [(self.structure, unprefixed), (self.second, given)]

    def factors(self, values: Values) -> tuple[SpatialEffect, SpatialEffect | None]:
        """The distributions of the first factor and of any second."""
        first, *second = (factor.distribution(given) for factor, given in self._factor_values(values))
        return first, second[0] if second else None

    def forms(self, values: Values) -> tuple[Form, Form | None]:
        first, second = self.factors(values)
        return joint_form(first), None if second is None else second.form()

    def distribution(self, values: Values) -> SpatialEffect | Kronecker:
        """The effect's distribution at these hyperparameters."""
        first, second = self.factors(values)
        return first if second is None else Kronecker(first, second)

    def non_centred(self, values: Values) -> Array:
        """The NumPyro statements for the effect, which is returned flat."""
        distribution = self.distribution(values)
        with numpyro.handlers.reparam(config={self.site: NonCentred()}):
            event = numpyro.sample(self.site, distribution)
        if isinstance(distribution, Kronecker):
            return jax.vmap(distribution.first.layout.split, -1, -2)(event)[0].ravel()
        return distribution.layout.split(event)[0].ravel()

    def log_correction(self, values: Values, effect: Array) -> Array | None:
        """Return the structure's, with those of a ``centre`` and a ``diagonal``, for the term's flat ``effect``."""
        correction = self.structure.log_correction(self._without_prefix(values), effect.reshape(self.shape[0], -1))
        if self.centre is not None:
            correction = self._pull_to_centre(values, effect.reshape(self.shape))
        if not self.diagonal:
            return correction
        return (0.0 if correction is None else correction) - self.diagonal_at(values) * jnp.square(effect).sum() / 2

    def diagonal_at(self, values: Mapping[str, Any], xp: ModuleType = jnp) -> Array | float:
        """Return what is added to the effect's precision. R-INLA's besag2 has it on the first level's effect."""
        if self.projection.rule.sharing != "balanced":
            return self.diagonal
        return self.diagonal * self.all_loadings(values, xp)[..., 0] ** 2

    def _pull_to_centre(self, values: Values, effect: Array) -> Array:
        """Return ``c'Q x - c'Q c / 2``, which moves the mean of the density from 0 to ``c``."""
        pull = centre = jnp.broadcast_to(jnp.asarray(self.centre, effect.dtype), self.shape)
        for factor in self.factors(values):
            if factor is not None:
                form = factor.form()
                pull = factor.field.times(pull, form.alpha) / jnp.square(form.field_loading)
            pull = pull.mT
        return (pull * (effect - centre / 2)).sum()

    def all_loadings(self, values: Mapping[str, Any], xp: Any = jnp) -> Any:
        """Return ``(..., level)``, for a term that has ``loadings``."""
        return self.projection.rule.loadings(values[self.key("loading")], xp)

    def stored(self, flat: np.ndarray) -> np.ndarray:
        """From ``(..., value)`` to ``(..., *labels)``."""
        lead = flat.shape[:-1]
        moved = np.moveaxis(flat.reshape(*lead, *self.shape), [axis - 3 for axis in self._stored_axes], [-3, -2, -1])
        return moved.reshape(*lead, *map(len, self.labels.values()))

    @property
    def stored_order(self) -> np.ndarray:
        """Each of its values' place in its variable of ``posterior.nc``, flattened."""
        return np.argsort(self.stored(np.arange(self.size)).ravel())

    @property
    def stored_position(self) -> np.ndarray:
        """Each row's place in its variable of ``posterior.nc``, flattened."""
        return self.stored_order[self.position]

    def flat_directions(self) -> sparse.csr_array:
        """A basis ``(value, direction)`` of what the constraints allow and the prior does not penalise."""
        if self.diagonal:
            return sparse.csr_array((self.size, 0))
        across, kron = self.structure.field, partial(sparse.kron, format="csr")
        directions = across.flat_directions
        if self.second is not None:
            along = self.second.field
            # The directions that are flat along both axes are counted with the first block.
            blocks = [kron(along.basis, across.flat_directions), kron(along.flat_directions, across.penalised_basis)]
            directions = sparse.hstack(blocks)
        return sparse.csr_array(kron(sparse.eye_array(self.shape[0]), directions))
