"""``constrained_cholesky.py`` for any number of lanes, which go through its loops a batch at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import constrained_cholesky as cholesky
from mbym_jax.linalg.compiled.lanes import width_of
from mbym_jax.linalg.symbolic import Pattern

# A loop holds its lanes in one vector, and the time to compile it grows much faster than their number.
MOST_LANES = 32


class ManyLanes:
    """Lanes of the identity fill the last batch. They add a constant to the log Jacobian."""

    def __init__(self, lanes: int, groups: int) -> None:
        self._lanes, self._batches = lanes, math.ceil(lanes / MOST_LANES)
        self._width = lanes if self._batches <= 1 else width_of(math.ceil(lanes / self._batches))
        self._zeros = np.zeros((self._width, groups))

    def _split(self, x: Array, fill: float = 0.0) -> Array:
        if self._batches == 1:
            return x
        padding = [(0, self._batches * self._width - self._lanes)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, constant_values=fill).reshape(self._batches, self._width, *x.shape[1:])

    def _joined(self, x: Array) -> Array:
        return x if self._batches == 1 else x.reshape(self._batches * self._width, x.shape[-1])[: self._lanes]

    def _each(self, work: Callable[..., Any], *batches: Any) -> Any:
        return work(*batches) if self._batches == 1 else jax.lax.map(lambda own: work(*own), batches)

    def factorise(self, pattern: Pattern, strength: Array, diagonal: Array) -> tuple[cholesky.Factor, Array]:
        work = partial(cholesky.factorise, pattern, zeros=self._zeros)
        factor, log_jacobians = self._each(work, self._split(strength), self._split(diagonal, 1.0))
        return factor, log_jacobians.sum()

    def colour(self, pattern: Pattern, factor: cholesky.Factor, z: Array) -> tuple[Array, Array]:
        x, auxiliary = self._each(lambda *own: cholesky.colour(pattern, *own, self._zeros), factor, self._split(z))
        return self._joined(x), self._joined(auxiliary)

    def colour_transposed(self, pattern: Pattern, factor: cholesky.Factor, x: Array) -> Array:
        given = factor, self._split(x)
        return self._joined(self._each(lambda *own: cholesky.colour_transposed(pattern, *own, self._zeros), *given))
