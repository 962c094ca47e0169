"""Sum-to-zero on each group of areas, as a NumPyro constraint and transform."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from mbym_jax.linalg.product import FEW_GROUPS, Groups


@dataclass(frozen=True)
class Layout:
    """How an event holds its arrays: ``(n,)`` or ``(n, p)``, and ``(2, ...)`` when augmented by the field."""

    augmented: bool
    multivariate: bool

    @property
    def event_dim(self) -> int:
        """The number of axes of an event."""
        return 1 + self.augmented + self.multivariate

    def to_columns(self, value: Array) -> Array:
        """From the users' ``(..., area[, outcome])`` to ``(..., outcome, area)``."""
        return jnp.swapaxes(value, -1, -2) if self.multivariate else jnp.expand_dims(value, -2)

    def from_columns(self, columns: Array) -> Array:
        """The inverse of ``to_columns``."""
        return columns.mT if self.multivariate else columns[..., 0, :]

    def split(self, value: Array) -> tuple[Array, Array]:
        """The effect and the constrained part, as columns. They are one array unless augmented."""
        columns = self.to_columns(value)
        return (columns[..., 0, :, :], columns[..., 1, :, :]) if self.augmented else (columns, columns)

    def join(self, effect: Array, constrained: Array) -> Array:
        """The inverse of ``split``."""
        if not self.augmented:
            return self.from_columns(constrained)
        return self.from_columns(jnp.stack(jnp.broadcast_arrays(effect, constrained), axis=-3))


PLAIN = Layout(augmented=False, multivariate=False)


class _OnGroups:
    """The state that the constraint and its transform share."""

    def __init__(self, groups: Groups, layout: Layout) -> None:
        self.groups, self.layout = groups, layout

    def tree_flatten(self) -> tuple[Any, ...]:
        return (), ((), {"groups": self.groups, "layout": self.layout})

    def eq(self, other: Any, static: bool = False) -> bool:
        return type(other) is type(self) and other.groups is self.groups and other.layout == self.layout


class LinearConstraint(constraints.Constraint):
    """Finite events, some of whose weighted sums are zero."""

    layout: Layout

    @property
    def event_dim(self) -> int:
        return self.layout.event_dim

    def sums(self, value: Array) -> tuple[Array, Array]:
        """The sums that must vanish, and those of their terms' sizes, each ``(..., outcome, constraint)``."""
        raise NotImplementedError

    def __call__(self, value: Array) -> Array:
        effect, field = self.layout.split(value)
        return vanishes(*self.sums(value)).all((-2, -1)) & (jnp.isfinite(effect) & jnp.isfinite(field)).all((-2, -1))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


def vanishes(total: Array, size: Array) -> Array:
    """Whether a sum is zero. Draws stored in single precision pass, and a field that was never centred does not."""
    return abs(total) <= 1e-5 * (size + 1e-3)


class GroupZeroSum(_OnGroups, LinearConstraint):
    """Events whose field sums to zero on each group."""

    def sums(self, value: Array) -> tuple[Array, Array]:
        field = self.layout.split(value)[1]
        return self.groups.sum(field), self.groups.sum(abs(field))

    def __repr__(self) -> str:
        return f"GroupZeroSum(groups={self.groups.count})"


class GroupZeroSumTransform(_OnGroups, Transform):
    """An isometry from free coordinates onto ``GroupZeroSum``, so its Jacobian is 1.

    Each group's last area has no coordinate. A Householder reflection takes that area's axis to the
    group's constant vector. An augmented event has its effect's coordinates first, along the area axis.
    """

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, 1 + self.layout.multivariate)

    @property
    def codomain(self) -> constraints.Constraint:
        return GroupZeroSum(self.groups, self.layout)

    def _last_areas(self) -> np.ndarray:
        indicator = self.groups.indicator
        last = np.zeros(indicator.shape[1], dtype=bool)
        last[indicator.indices[indicator.indptr[1:] - 1]] = True
        return last

    def _reflect(self, columns: Array) -> Array:
        groups = self.groups
        axis = groups.indicator.T @ groups.sizes**-0.5 + self._last_areas()
        return columns - axis * groups.spread(groups.sum(axis * columns) / (1 + groups.sizes**-0.5))

    def __call__(self, x: Array) -> Array:
        last = self._last_areas()
        start = len(last) * self.layout.augmented
        columns = self.layout.to_columns(x)
        if self.groups.count <= FEW_GROUPS:  # slices have a cheaper gradient than a gather
            pieces = jnp.split(columns[..., start:], np.flatnonzero(last) - np.arange(self.groups.count), axis=-1)
            zero = jnp.zeros((*columns.shape[:-1], 1), columns.dtype)
            padded = jnp.concatenate([part for piece in pieces for part in (zero, piece)][1:], axis=-1)
        else:
            padded = columns[..., start + np.maximum(np.cumsum(~last) - 1, 0)] * ~last
        return self.layout.join(columns[..., :start], self._reflect(padded))

    def _inverse(self, y: Array) -> Array:
        effect, field = self.layout.split(y)
        free = self._reflect(field)[..., np.flatnonzero(~self._last_areas())]
        return self.layout.from_columns(jnp.concatenate([effect, free], -1) if self.layout.augmented else free)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(jnp.shape(y)[: jnp.ndim(y) - self.layout.event_dim], jnp.result_type(y))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        area = len(shape) - 1 - self.layout.multivariate
        parts = (2,) if self.layout.augmented else ()
        return (*shape[:area], *parts, len(self.groups.labels), *shape[area + 1 :])

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        area = len(shape) - 1 - self.layout.multivariate
        free = shape[area] * (1 + self.layout.augmented) - self.groups.count
        return (*shape[: area - self.layout.augmented], free, *shape[area + 1 :])


@biject_to.register(GroupZeroSum)
def _to_group_zero_sum(constraint: GroupZeroSum) -> GroupZeroSumTransform:
    return GroupZeroSumTransform(constraint.groups, constraint.layout)
