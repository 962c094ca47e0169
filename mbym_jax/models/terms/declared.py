"""Structures that declare their own matrices, weights and priors, among them the user's own."""

import math

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from mbym_jax.distributions.weighted.structure import Structure, Weighted
from mbym_jax.errors import InputError
from mbym_jax.models.priors.named import PRECISION, PROBABILITY, REAL, SCALE, Kind, support_bounds
from mbym_jax.models.priors.parameters import ParameterVector, Values
from mbym_jax.models.terms.base import Latent

# The priors that can be named in place of a declared one, by its range.
_KINDS = {(0.0, 1.0): PROBABILITY, (0.0, math.inf): PRECISION, (-math.inf, math.inf): REAL}


class Declared(Latent):
    """A subclass gives a ``title`` and ``declare``. Its parameters need no key in the settings."""

    has_own_scale = True

    def declare(self) -> Structure:
        """Return the structure on this term's levels."""
        raise NotImplementedError

    def build(self) -> None:
        self.declared = structure = self.declare()
        self.field, self.aliases = structure.field, {name: name for name in structure.priors}
        self.options["program"] = structure.traced()  # compiled samplers are shared between equal options
        self.parameters = [self._vector(name, prior) for name, prior in structure.priors.items()]
        if self._beside is not None:
            taken = {getattr(group, "name", "") for group in self._beside.parameters}
            for name in sorted(self.aliases.keys() & {*taken, *self._beside.aliases, "sigma"}):
                raise InputError(f'both factors have a parameter "{name}". Give the structure\'s another name.')

    def distribution(self, values: Values) -> Weighted:
        weighted = self.declared(**{name: values[name] for name in self.aliases})
        if self.aliases:
            return weighted
        return Weighted(weighted.field, jnp.tile(weighted.weights, (len(self.outcomes), 1)))

    def identity(self) -> str:
        return self.declared.record()

    def _vector(self, name: str, declared: Distribution | float) -> ParameterVector:
        """The term's own priors may replace a declared one, within its range. Those for all terms do not."""
        if isinstance(declared, float):
            return ParameterVector(name, declared, REAL, self.outcomes)
        bounds, start, power = support_bounds(declared), self.declared.typical[name], 0.0
        kind = _KINDS.get(bounds, Kind(*bounds, {}))._replace(vanishes=0)
        if bounds == (0, math.inf) and self._beside is None and (power := self._power_of_scale(name)):
            kind = SCALE if power > 0 else PRECISION
            start *= (self.start / self._scale_at(self.declared.typical)) ** (1 / power)
        prior = self.book.take(name) if name in self.book.given else declared
        return ParameterVector(name, prior, kind, self.outcomes, start=start)

    def _scale_at(self, values: dict[str, float]) -> float:
        return float(np.asarray(self.declared(**values).weights) @ self.declared.field.mean_diagonals) ** -0.5

    def _power_of_scale(self, name: str) -> float:
        """Return 1 if the parameter is the effect's sd, -1/2 if it is its precision, and otherwise 0."""
        typical = self.declared.typical
        usual, doubled = (np.asarray(self.declared(**typical | {name: typical[name] * k}).weights) for k in (1, 2))
        return next((power for power in (1.0, -0.5) if np.allclose(doubled, usual * 4**-power, 1e-5, 0)), 0.0)


class Custom(Declared):
    title = "a structure of your own"
    on = "structure"

    def declare(self) -> Structure:
        if self.given_structure is None:
            raise InputError("a stored fit does not hold its structure. Open it with mb.load(folder, objects=...).")
        return self.given_structure
