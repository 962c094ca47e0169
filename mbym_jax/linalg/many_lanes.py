"""``constrained_cholesky.py`` with the lanes in parts, which XLA runs on several cores at once."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import constrained_cholesky as cholesky
from mbym_jax.linalg.compiled.lanes import WIDEST, batches_of
from mbym_jax.linalg.symbolic import Pattern

Factors = tuple[cholesky.Factor, ...]


class ManyLanes:
    """Every part has whole batches of one width, so no result depends on the number of ``cores``."""

    def __init__(self, lanes: int, groups: int, cores: int = 1) -> None:
        batches, each = batches_of(max(lanes, 1))
        size = min(math.ceil(batches / cores) * each, lanes) if each == WIDEST else lanes
        starts = range(0, lanes, max(size, 1))
        # The last part overlaps the one before it.
        self._parts = [slice(min(start, lanes - size), min(start + size, lanes)) for start in starts]
        self._overlap, self._zeros = len(starts) * size - lanes, np.zeros((size, groups))

    def _joined(self, parts: tuple[Array, ...] | list[Array]) -> Array:
        return jnp.concatenate([*parts[:-1], parts[-1][self._overlap :]])

    def factorise(self, pattern: Pattern, strength: Array, diagonal: Array) -> tuple[Factors, Array]:
        found = (cholesky.factorise_each(pattern, strength[own], diagonal[own], self._zeros) for own in self._parts)
        factors, log_jacobians = zip(*found, strict=True)
        return factors, self._joined(log_jacobians).sum()

    def colour(self, pattern: Pattern, factors: Factors, z: Array) -> tuple[Array, Array]:
        pairs = zip(factors, self._parts, strict=True)
        x, auxiliary = zip(*(cholesky.colour(pattern, its, z[own], self._zeros) for its, own in pairs), strict=True)
        return self._joined(x), self._joined(auxiliary)

    def colour_transposed(self, pattern: Pattern, factors: Factors, x: Array) -> Array:
        pairs = zip(factors, self._parts, strict=True)
        return self._joined([cholesky.colour_transposed(pattern, its, x[own], self._zeros) for its, own in pairs])
