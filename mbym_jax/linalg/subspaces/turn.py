"""The eigenvectors ``G`` of a symmetric matrix, in a form whose products are cheap if it links only small sets."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from mbym_jax.linalg import AnyArray

# A gathered entry costs about as much as this many in a dense product.
GATHER_COST = 8


class Turn(NamedTuple):
    """``G`` and ``G'``. Products are on the last axis, in NumPy or in JAX.

    Attributes
    ----------
    members : (member, level) or None
        The levels that are linked with each one. If it is None, ``forward`` is the whole of ``G``.
    forward, backward : (member, level)
        The entries of ``G`` and of ``G'`` in the rows of those.
    """

    members: AnyArray | None
    forward: AnyArray
    backward: AnyArray | None

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Turn":
        """Each set of linked levels gets its own eigenvectors, in the places of its levels."""
        size, label = matrix.shape[0], connected_components(matrix, directed=False)[1]
        widest = np.bincount(label).max()
        if GATHER_COST * widest > size:
            return cls(None, linalg.eigh(matrix.toarray())[1], None)
        members, forward, backward = (
            np.zeros((widest, size), np.int32),
            np.zeros((widest, size)),
            np.zeros((widest, size)),
        )
        for levels in np.split(np.argsort(label, kind="stable"), np.bincount(label).cumsum()[:-1]):
            vectors, rows = np.linalg.eigh(matrix[levels][:, levels].toarray())[1], slice(len(levels))
            members[rows, levels], forward[rows, levels], backward[rows, levels] = levels[:, None], vectors, vectors.T
        return cls(members, forward, backward)

    def on_host(self) -> np.ndarray | sparse.csr_array:
        """Return ``G``."""
        if self.members is None:
            return np.asarray(self.forward)
        columns = np.broadcast_to(np.arange(self.members.shape[1]), self.members.shape)
        entries = np.ravel(self.forward), (np.ravel(self.members), columns.ravel())
        return sparse.csr_array(entries, (self.members.shape[1],) * 2)

    def times(self, x: Any, transposed: bool = False) -> Any:
        """Return ``x G``, or ``x G'``."""
        if self.members is None:
            library = np if isinstance(x, np.ndarray) else jax.numpy
            return library.inner(x, self.forward) if transposed else x @ self.forward
        entries, others = (self.backward, self.forward) if transposed else (self.forward, self.backward)
        if isinstance(x, np.ndarray):
            return (x[..., self.members] * entries).sum(axis=-2)
        return _gathered(self.members, entries, others, x)


@jax.custom_vjp
def _gathered(members: Any, entries: Any, transposed: Any, x: Any) -> Any:
    """Its reverse rule is a gather too, where JAX's own would be a scatter."""
    return (x.at[..., members].get(mode="promise_in_bounds", wrap_negative_indices=False) * entries).sum(axis=-2)


_gathered.defvjp(
    lambda members, entries, transposed, x: (
        _gathered(members, entries, transposed, x),
        (members, transposed, entries),
    ),
    lambda saved, cotangent: (None, None, None, _gathered(*saved, cotangent)),
)
