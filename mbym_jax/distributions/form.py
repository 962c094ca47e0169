"""The form that every model shares, ``Z = F A + V B``.

Arrays here are ``(..., outcome, area)``, the transpose of the users' layout, so that sums run over
contiguous memory. ``A`` and ``B`` are always upper triangular: any other ``A`` is ``O A`` for a rotation
``O``, which moves into the precision of ``F``.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.distributions.fields.field import Field
from mbym_jax.linalg.product import inner_products

# Up to this many outcomes, small matrix products are written out, which lets XLA fuse them.
UNROLL_LIMIT = 4
LOG_2PI = 1.8378770664093453


class Form(NamedTuple):
    """What a model's hyperparameters come to.

    Attributes
    ----------
    field_loading : (..., outcome, outcome)
        ``A``.
    noise_loading : (..., outcome, outcome) or None
        ``B``.
    alpha : (..., outcome) or None
        The spatial dependence of each independent column, if the field has that parameter. The field's
        ``alpha_shape`` comes before these axes.
    rotation : (..., outcome, outcome) or None
        ``O``, such that ``F`` is the independent columns times ``O``.
    """

    field_loading: Array
    noise_loading: Array | None = None
    alpha: Array | None = None
    rotation: Array | None = None

    @property
    def dependence(self) -> Array:
        """``P = O' diag(alpha) O``. The precision of ``vec F`` is ``P (x) S + (I - P) (x) diag(d)``."""
        identity = jnp.eye(self.field_loading.shape[-1])
        if self.alpha is None:
            return identity
        if self.rotation is None:
            return self.alpha[..., None] * identity
        return self.rotation.mT @ (self.alpha[..., None] * self.rotation)


@jax.custom_jvp
def mix(loading: Array, columns: Array) -> Array:
    """``X A`` for ``columns`` holding the transpose of ``X``."""
    return _mix(loading, columns)


def _mix(loading: Array, columns: Array) -> Array:
    if loading.shape[-2] > UNROLL_LIMIT:
        return loading.mT @ columns
    return reduce(jnp.add, (loading[..., i, :, None] * columns[..., i, None, :] for i in range(loading.shape[-2])))


@mix.defjvp
def _mix_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # In reverse, the written-out sum would become one slow reduction for each entry of the loading.
    loading, columns = primals
    return mix(loading, columns), tangents[0].mT @ columns + loading.mT @ tangents[1]


def unmix(loading: Array, mixed: Array) -> Array:
    """``Z A^-1``, the inverse of ``mix``."""
    identity = jnp.broadcast_to(jnp.eye(loading.shape[-1]), loading.shape)
    return mix(jax.scipy.linalg.solve_triangular(loading, identity), mixed)


def log_det(loading: Array) -> Array:
    """``log det`` of a triangular loading."""
    return jnp.log(jnp.diagonal(loading, axis1=-2, axis2=-1)).sum(-1)


def effect_of(form: Form, columns: Array, noise: Array | None) -> Array:
    """``Z = F A + V B``."""
    spatial = mix(form.field_loading, columns)
    return spatial if noise is None or form.noise_loading is None else spatial + mix(form.noise_loading, noise)


def noise_log_prob(noise: Array) -> Array:
    """The log density of a standard normal ``V``."""
    return -0.5 * (jnp.square(noise).sum((-2, -1)) + noise.shape[-2] * noise.shape[-1] * LOG_2PI)


def field_log_prob(field: Field, form: Form, columns: Array) -> Array:
    """The log density of ``F`` on its constrained subspace."""
    if field.closed_form or field.alpha_shape:
        return field_normaliser(field, form) - (columns * field.times(columns, form.alpha)).sum((-2, -1)) / 2
    gram = field.product.gram(columns)
    if form.alpha is None:
        quadratic = jnp.trace(gram, axis1=-2, axis2=-1)
    else:
        independent = inner_products(columns, columns * field.baseline)
        independence = jnp.eye(columns.shape[-2]) - form.dependence
        quadratic = (form.dependence * gram + independence * independent).sum((-2, -1))
    return field_normaliser(field, form) - quadratic / 2


def field_log_det(field: Field, form: Form) -> Array:
    """The log pseudo-determinant of the precision of ``vec F``."""
    size = form.field_loading.shape[-1]
    return size * field.log_det(None) if form.alpha is None else field.log_det(form.alpha).sum(-1)


def field_normaliser(field: Field, form: Form) -> Array:
    """``field_log_prob`` at 0. An improper density is flat in ``F A`` rather than in ``F``, as R-INLA's is."""
    size = form.field_loading.shape[-1]
    value = 0.5 * (field_log_det(field, form) - size * field.rank * LOG_2PI)
    return value + field.flat * log_det(form.field_loading) if field.flat else value


@jax.custom_jvp
def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """Decreasing eigenvalues and their eigenvectors (columns), with a finite derivative where they tie."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values[..., ::-1], vectors[..., ::-1]


@principal_axes.defjvp
def _principal_axes_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = principal_axes(primals[0])
    change = vectors.mT @ (tangents[0] + tangents[0].mT) @ vectors / 2
    gap = values[..., None, :] - values[..., :, None]
    distinct = abs(gap) > 100 * jnp.finfo(gap.dtype).eps * values[..., :1, None]
    turn = jnp.where(distinct, 1 / jnp.where(distinct, gap, 1.0), 0.0)
    return (values, vectors), (jnp.diagonal(change, axis1=-2, axis2=-1), vectors @ (turn * change))


def eigen_loadings(scale_tril: Array) -> Array:
    """``M = diag(sqrt(eigenvalues)) E'`` of ``Sigma = N N'``. The signs of its rows are arbitrary."""
    values, vectors = principal_axes(scale_tril @ scale_tril.mT)
    return jnp.sqrt(values)[..., None] * vectors.mT


def triangular(loadings: Array) -> Array:
    """The upper triangular ``A`` with ``A'A = M'M``. The signs of the rows of ``M`` do not reach it."""
    return jnp.linalg.cholesky(loadings.mT @ loadings).mT
