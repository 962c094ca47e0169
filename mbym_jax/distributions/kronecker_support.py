"""The constraints of one factor at every level of the other, as a NumPyro constraint and transform."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from mbym_jax.distributions.support import LinearConstraint, vanishes


class _OnFactors:
    """The state that the constraint and its transform share."""

    def __init__(self, first: LinearConstraint, second: LinearConstraint) -> None:
        self.first, self.second = first, second

    def tree_flatten(self) -> tuple[Any, ...]:
        return (self.first, self.second), (("first", "second"), {})

    def eq(self, other: Any, static: bool = False) -> bool:
        return type(other) is type(self) and self.first.eq(other.first) and self.second.eq(other.second)


class KroneckerSupport(_OnFactors, constraints.Constraint):
    """Arrays that meet ``second`` along their last axis, and ``first`` at each place on it."""

    @property
    def event_dim(self) -> int:
        return self.first.event_dim + 1

    def __call__(self, value: Array) -> Array:
        event = tuple(range(-self.event_dim, 0))
        # One factor's transform carries rounding errors across the other's sums, so each sum is judged by the
        # mean size of its like as well as its own.
        total, size = self.first.sums(jnp.moveaxis(value, -1, 0))
        along_first = vanishes(total, size + size.mean(0)).all((0, -2, -1))
        total, size = (part[..., 0, :] for part in self.second.sums(value))
        along_second = vanishes(total, size + size.mean(-2 - self.first.layout.multivariate, keepdims=True))
        return along_first & along_second.all(event) & jnp.isfinite(value).all(event)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def __repr__(self) -> str:
        return f"KroneckerSupport({self.first}, {self.second})"


class KroneckerTransform(_OnFactors, Transform):
    """Each factor's isometry along its own axes. That is an isometry too, so its Jacobian is 1."""

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, biject_to(self.first).domain.event_dim + 1)

    @property
    def codomain(self) -> constraints.Constraint:
        return KroneckerSupport(self.first, self.second)

    def __call__(self, x: Array) -> Array:
        return biject_to(self.second)(jnp.moveaxis(biject_to(self.first)(jnp.moveaxis(x, -1, 0)), 0, -1))

    def _inverse(self, y: Array) -> Array:
        return jnp.moveaxis(biject_to(self.first).inv(jnp.moveaxis(biject_to(self.second).inv(y), -1, 0)), 0, -1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(jnp.shape(y)[: jnp.ndim(y) - self.codomain.event_dim], jnp.result_type(y))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*biject_to(self.first).forward_shape(shape[:-1]), *biject_to(self.second).forward_shape(shape[-1:]))

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*biject_to(self.first).inverse_shape(shape[:-1]), *biject_to(self.second).inverse_shape(shape[-1:]))


@biject_to.register(KroneckerSupport)
def _to_kronecker_support(constraint: KroneckerSupport) -> KroneckerTransform:
    return KroneckerTransform(constraint.first, constraint.second)
