"""Fields whose products, determinants and draws are formulas, so that nothing runs on the host."""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.distributions.fields.field import Field, whole_map

# NumPyro models run many times, and jit knows a field by its identity. So the latest fields are kept.
remembered = lru_cache(maxsize=64)


class ClosedFormField(Field):
    """A field on ``n`` levels that gives its own ``times``, ``log_det`` and ``_draw``.

    It has a ``structure`` only if its precision has no parameter. ``times`` of the identity is the precision of any.
    """

    closed_form = True

    def __init__(self, n: int, sum_to_zero: bool) -> None:
        self.n, self.groups = n, whole_map(n, sum_to_zero)
        self.dimension = n - self.groups.count
        self.flat_directions = sparse.csc_array((n, 0))


def centred(x: Array) -> Array:
    """``x`` less its mean along the last axis."""
    return x - x.mean(-1, keepdims=True)


def padded(x: Array, before: int, after: int) -> Array:
    """``x`` with zeros at the ends of its last axis."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])


class IndependentField(ClosedFormField):
    """Standard normal levels."""

    def __init__(self, n: int, sum_to_zero: bool) -> None:
        super().__init__(n, sum_to_zero)
        self.structure, self.baseline = sparse.eye_array(n, format="csr"), np.zeros(n)

    def times(self, x: Array, alpha: Any) -> Array:
        return x

    def log_det(self, alpha: Any = None) -> float:
        return 0.0

    def _draw(self, noise: Array, alpha: Any) -> Array:
        return centred(noise) if self.groups.count else noise


independent_levels = remembered(IndependentField)
