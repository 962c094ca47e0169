"""Vectors orthogonal to a few directions, such as a constant and a trend, as a NumPyro constraint and transform."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from mbym_jax.distributions.fields.closed_form import padded
from mbym_jax.distributions.support import PLAIN, Layout, LinearConstraint
from mbym_jax.linalg.constants import HoldsConstants


class Directions(HoldsConstants):
    """Orthonormal ``rows`` ``(direction, level)``, and Householder reflections from the first axes to their span."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self.count = rows, len(rows)
        packed = np.linalg.qr(rows.T, mode="raw")[0]
        mirrors = np.triu(packed, 1) + np.eye(*rows.shape)
        self.mirrors = mirrors / np.linalg.norm(mirrors, axis=1, keepdims=True)


class _OnDirections:
    """The state that the constraint and its transform share."""

    def __init__(self, directions: Directions, layout: Layout = PLAIN) -> None:
        self.directions, self.layout = directions, layout

    def tree_flatten(self) -> tuple[Any, ...]:
        return (), ((), {"directions": self.directions, "layout": self.layout})

    def eq(self, other: Any, static: bool = False) -> bool:
        return type(other) is type(self) and other.directions is self.directions and other.layout == self.layout


class Orthogonal(_OnDirections, LinearConstraint):
    """Events of one outcome whose field is orthogonal to each direction."""

    def sums(self, value: Array) -> tuple[Array, Array]:
        columns, rows = self.layout.split(value)[1], self.directions.rows
        return columns @ rows.T, abs(columns) @ abs(rows.T)

    def __repr__(self) -> str:
        return f"Orthogonal(directions={self.directions.count})"


class OrthogonalTransform(_OnDirections, Transform):
    """An isometry from free coordinates onto ``Orthogonal``, so its Jacobian is 1.

    An augmented event has its effect's coordinates first.
    """

    domain = constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        return Orthogonal(self.directions, self.layout)

    def __call__(self, x: Array) -> Array:
        start = self.directions.rows.shape[1] if self.layout.augmented else 0
        field = _reflect(padded(x[..., start:], self.directions.count, 0), self.directions.mirrors[::-1])
        return jnp.stack([x[..., :start], field], axis=-2) if self.layout.augmented else field

    def _inverse(self, y: Array) -> Array:
        effect, field = (columns[..., 0, :] for columns in self.layout.split(y))
        free = _reflect(field, self.directions.mirrors)[..., self.directions.count :]
        return jnp.concatenate([effect, free], axis=-1) if self.layout.augmented else free

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(jnp.shape(x)[:-1], jnp.result_type(y))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        levels = self.directions.rows.shape[1]
        return (*shape[:-1], 2, levels) if self.layout.augmented else (*shape[:-1], levels)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.layout.augmented:
            return (*shape[:-2], 2 * shape[-1] - self.directions.count)
        return (*shape[:-1], shape[-1] - self.directions.count)


def _reflect(x: Array, mirrors: np.ndarray) -> Array:
    for mirror in mirrors:
        x = x - 2 * jnp.matmul(x, mirror)[..., None] * mirror
    return x


@biject_to.register(Orthogonal)
def _to_orthogonal(constraint: Orthogonal) -> OrthogonalTransform:
    return OrthogonalTransform(constraint.directions, constraint.layout)
