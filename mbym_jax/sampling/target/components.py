"""The Gaussian parts of a model's terms: each term's field ``F``, and any noise ``V``.

A component ``U`` ``(column, along, across)`` has the precision ``sum_jk P_jk (x) N_k (x) M_j``, for the fixed summands
``M_j`` and ``N_k`` of the term's two fields and small matrices ``P_jk``. It adds ``L'U`` to the term's effect, for its
loading ``L``, which is the ``A`` or the ``B`` of the term's form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.distributions.fields.closed_form import independent_levels
from mbym_jax.distributions.fields.field import Field
from mbym_jax.distributions.form import mix
from mbym_jax.distributions.weighted.field import WeightedField
from mbym_jax.models.latent_gaussian import LatentGaussian
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.projected_term import ProjectedTerm


class Algebra(NamedTuple):
    """How a sampler multiplies: ``(..., area)`` by a field's sparse structure, and columns by a loading."""

    product: Callable[[Field, Array], Array]
    mix: Callable[[Array, Array], Array]


PLAIN_JAX = Algebra(lambda field, x: field.product(x), mix)


class Coefficients(NamedTuple):
    """What a component takes from the hyperparameters.

    Attributes
    ----------
    loading, rotation : (column, column)
        ``L``, and ``O`` such that the columns of ``O U`` are independent.
    across, along : (column,) or None
        The ``alpha`` of each field, with the axes of its ``alpha_shape`` first.
    """

    loading: Array
    across: Array | None
    along: Array | None
    rotation: Array | None


@dataclass(frozen=True, eq=False)
class Component:
    """A term's field or its noise.

    Attributes
    ----------
    place, span
        Where it lies among the model's components, and in the latent vector.
    block
        The number of columns that come before its own.
    """

    term: ProjectedTerm
    is_noise: bool
    across: Field
    along: Field
    place: int
    span: slice
    block: int

    @property
    def columns(self) -> int:
        return self.term.shape[0]

    @property
    def reaches(self) -> np.ndarray:
        """The entries of ``L`` that need not be zero."""
        ones = np.ones((self.columns, self.columns), dtype=bool)
        return np.triu(ones) if self.term.multivariate else np.eye(self.columns, dtype=bool)

    @property
    def linked(self) -> np.ndarray:
        """The entries of ``P_jk`` that need not be zero."""
        return np.eye(self.columns, dtype=bool) | (self.term.multivariate and len(self.across.summands) > 1)

    def summands(self, field: Field) -> list[sparse.csr_array]:
        """Those of ``across`` or ``along``, and the identity for a term with a ``diagonal``."""
        return self._summands[field]

    @cached_property
    def _summands(self) -> dict[Field, list[sparse.csr_array]]:
        fields = self.across, self.along
        if not self.term.diagonal:
            return {field: field.summands for field in fields}
        return {field: [*field.summands, sparse.eye_array(field.n, format="csr")] for field in fields}

    def coefficients(self, values: Values) -> Coefficients:
        (form, second), along = self.term.forms(values), None
        loading = form.noise_loading if self.is_noise and form.noise_loading is not None else form.field_loading
        if second is not None:
            loading = loading * second.field_loading.ravel()
            along = self._for_each_column(self.along, second.alpha)
        if self.is_noise:
            return Coefficients(loading, None, along, None)
        return Coefficients(loading, self._for_each_column(self.across, form.alpha), along, form.rotation)

    def _for_each_column(self, field: Field, alpha: Array | None) -> Array | None:
        if alpha is None:
            return None
        return jnp.broadcast_to(alpha.reshape(*field.alpha_shape, -1), (*field.alpha_shape, self.columns))

    def weights(self, given: Coefficients) -> Array:
        """``P_jk = O' diag(w_j w_k) O``, as ``(across summand, along summand, column, column)``."""
        across, along = (
            jnp.broadcast_to(of_field := field.summand_weights(alpha), (self.columns, of_field.shape[-1])).T
            for field, alpha in ((self.across, given.across), (self.along, given.along))
        )
        diagonal = (across[:, None] * along)[..., None]
        rotation = given.rotation
        weights = diagonal * np.eye(self.columns) if rotation is None else rotation.T @ (diagonal * rotation)
        if not self.term.diagonal:
            return weights
        added = self.term.diagonal * jnp.diag(jnp.square(given.loading).sum(axis=1))
        return jnp.pad(weights, [(0, 1), (0, 1), (0, 0), (0, 0)]).at[-1, -1].set(added)

    def precision_times(self, given: Coefficients, flat: Array, algebra: Algebra) -> Array:
        """``Q vec(U)``."""
        x = flat if given.rotation is None else algebra.mix(given.rotation.T, flat.reshape(self.columns, -1))
        x = self._across_times(x.reshape(self.term.shape), given.across, algebra)
        if not is_independent(self.along):
            x = self._along_times(x, given.along)
        return (x if given.rotation is None else algebra.mix(given.rotation, x.reshape(self.columns, -1))).ravel()

    def _across_times(self, x: Array, alpha: Array | None, algebra: Algebra) -> Array:
        field = self.across
        if isinstance(field, WeightedField) and alpha is not None:
            return field.times(x, alpha[..., None], algebra.product)
        if field.closed_form:
            return field.times(x, None if alpha is None else alpha[:, None])
        linked = algebra.product(field, x)
        return linked if alpha is None else linked + (1 - alpha[:, None, None]) * (x * field.baseline - linked)

    def _along_times(self, x: Array, alpha: Array | None) -> Array:
        return self.along.times(x.mT, None if alpha is None else alpha[..., None]).mT

    def effect(self, given: Coefficients, flat: Array, algebra: Algebra = PLAIN_JAX) -> Array:
        """``vec(L'U)``."""
        columns = flat.reshape(self.columns, -1)
        if self.term.multivariate:
            return algebra.mix(given.loading, columns).ravel()
        return (jnp.diagonal(given.loading)[:, None] * columns).ravel()

    def features(self, given: Coefficients) -> list[Array]:
        """What its conditional mean is nearly linear in. The data alone hold a flat direction, so it goes as 1 / L."""
        features = [given.loading[np.nonzero(self.reaches)]]
        features += [alpha.ravel() for alpha in (given.across, given.along) if alpha is not None]
        if self.across.flat or self.along.flat:
            features.append(1 / jnp.diagonal(given.loading))
        return features


def is_independent(field: Field) -> bool:
    """Whether the field's precision is the identity, whatever its constraints."""
    first, *others = field.summands
    return not others and first.count_nonzero() == field.n and bool((first.diagonal() == 1).all())


def is_noise(field: Field) -> bool:
    """Whether its levels are independent, and have no constraint."""
    return is_independent(field) and field.dimension == field.n


def components_of(model: LatentGaussian) -> list[Component]:
    """In the latent vector, they follow the fixed effects."""
    components: list[Component] = []
    start, block = model.fixed_columns.shape[1], 1
    for term in model.terms:
        along = term.second_field or independent_levels(1, False)
        for noise in (False, True) if term.has_parts else (False,):
            across = independent_levels(term.shape[-1], False) if noise else term.field
            span = slice(start, start + term.size)
            components.append(Component(term, noise, across, along, len(components), span, block))
            start, block = start + term.size, block + term.shape[0]
    return components
