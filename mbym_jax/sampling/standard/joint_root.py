"""A ``Root`` for any mix of terms, from one sparse Cholesky factor of the whole precision.

In the coordinates ``y`` of a ``Subspace`` there are no constraints, and ``G G' = B'(Q + A'WA)B`` gives ``T = B G'^-1``.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.linalg import constrained_cholesky as cholesky
from mbym_jax.linalg.product import Groups
from mbym_jax.linalg.symbolic import Pattern
from mbym_jax.linalg.triples import Triples
from mbym_jax.sampling.standard.root import RIDGE, Curvature, Linearised, RootArrays
from mbym_jax.sampling.standard.subspace import Piece, Subspace
from mbym_jax.sampling.target.density import Given, Target

_NO_GROUPS = np.zeros((1, 0))


class JointRoot:
    """Each entry of the precision is a fixed combination of the prior's weights and of products of two multipliers."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._space = space = Subspace(target, [Piece(part, part.across.basis) for part in target.components])
        self.size = size = space.size
        # Each class of rows gets its own copy of the columns that it reaches.
        reached = sparse.coo_array(space.with_fixed(np.ones((len(target.row_class), space.fixed))))
        self._copies = np.unique(target.row_class[reached.row] * size + reached.col)
        ones = self._by_class(abs(reached))
        self._entries = sparse.tril(ones.T @ ones).nonzero()
        (row_class, row), (_, column) = (np.divmod(self._copies[ends], size) for ends in self._entries)
        multipliers = row_class * target.blocks + space.block[np.array([row, column])]
        self._pairs, pair = np.unique(multipliers, axis=1, return_inverse=True)

        prior = space.prior_entries()
        self._prior_values = prior.value
        row, column = np.append(row, prior.row), np.append(column, prior.column)
        links = sparse.csr_array((np.ones(len(row)), (row, column)), (size, size))
        pattern = Pattern.of(sparse.csr_array(links + links.T), Groups(np.full(size, -1)))
        self.operations = pattern.operations + 4.0 * len(row)
        source = np.append(pair, self._pairs.shape[1] + prior.weight).astype(np.int32)
        slot = _slots(pattern, row, column)
        self.arrays = {"pattern": pattern, "embedding": space.embedding, "slot": slot, "source": source}

    def _by_class(self, design: sparse.coo_array) -> sparse.csr_array:
        copy = np.searchsorted(self._copies, self._target.row_class[design.row] * self.size + design.col)
        return sparse.csr_array((design.data, (design.row, copy)), (design.shape[0], len(self._copies)))

    def curvature(self, at: Linearised) -> Curvature:
        design = self._by_class(sparse.coo_array(self._space.with_fixed(at.columns)))
        gram = sparse.csr_array(design.T @ (sparse.diags_array(at.weight) @ design))
        gram.sort_indices()
        from_data = gram[self._entries] if len(self._entries[0]) else np.zeros(0)
        diagonal = np.pad(at.prior_curvature, (0, self.size - self._space.fixed))
        return {"values": np.append(from_data, self._prior_values), "diagonal": diagonal}

    def factorise(
        self, arrays: RootArrays, curvature: Curvature, given: Given, multipliers: Array
    ) -> tuple[cholesky.Factor, Array]:
        pattern, (one, other) = arrays["pattern"], multipliers.ravel()[self._pairs]
        weights, links = jnp.concatenate([one * other, self._space.prior_weights(given)]), len(pattern.links)
        entries = Triples(arrays["slot"], arrays["source"], curvature["values"]).times(weights, links + self.size)
        diagonal = (entries[links:] + curvature["diagonal"]) * (1 + RIDGE)
        return cholesky.factorise(pattern._replace(links=entries[:links]), np.ones(1), diagonal[None], _NO_GROUPS)

    def colour(self, arrays: RootArrays, factor: cholesky.Factor, z: Array) -> tuple[Array, Array]:
        y, _ = cholesky.colour(arrays["pattern"], factor, z[None], _NO_GROUPS)
        return arrays["embedding"].times(y[0], self._target.size), jnp.zeros(0)


def _slots(pattern: Pattern, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Each entry's place among the pattern's ``links``, which the diagonal follows."""
    size, position = len(pattern.order), np.asarray(pattern.position, dtype=np.int64)
    keys = np.repeat(np.arange(size), np.diff(pattern.start)) * size + pattern.rows
    first, last = np.sort([position[row], position[column]], axis=0)
    return np.where(row == column, len(keys) + row, np.searchsorted(keys, first * size + last)).astype(np.int32)
