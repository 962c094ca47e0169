"""Sparse symmetric products and group sums in JAX. The area axis is last."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.constants import HoldsConstants

# Up to this many groups, a product with their indicators is faster than a scatter.
FEW_GROUPS = 8
# A scattered entry costs about as much as this many gathered ones.
SCATTER_COST = 4


def self_adjoint(operator: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Give a symmetric linear map itself as its reverse rule. Autodiff would turn gathers into scatters."""
    wrapped = jax.custom_vjp(operator)
    wrapped.defvjp(lambda x: (operator(x), None), lambda _, cotangent: (operator(cotangent),))
    return wrapped


class SymmetricProduct(HoldsConstants):
    """Products with a sparse symmetric matrix ``S``.

    Neighbours sit in a padded table, so a product is a few gathers. The rare rows too long for the table
    overflow into an edge list.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        self.diagonal = matrix.diagonal()
        off = sparse.csr_array(matrix - sparse.diags_array(self.diagonal))
        off.eliminate_zeros()
        size, degree = off.shape[0], np.diff(off.indptr)
        rows = np.repeat(np.arange(size, dtype=np.int32), degree)
        slot = np.arange(off.nnz) - off.indptr[rows]
        worth_a_column = np.bincount(slot) * SCATTER_COST > size
        fits = slot < worth_a_column.sum()

        self._neighbours = np.tile(np.arange(size, dtype=np.int32), (worth_a_column.sum(), 1))
        self._weights = np.zeros(self._neighbours.shape)
        self._neighbours[slot[fits], rows[fits]] = off.indices[fits]
        self._weights[slot[fits], rows[fits]] = off.data[fits]
        self._overflow = rows[~fits], off.indices[~fits].astype(np.int32), off.data[~fits]

    def off_diagonal(self, x: Array) -> Array:
        """``(S - diag S) x``."""
        x = jnp.asarray(x)
        if len(self._neighbours) > 16:
            total = (_take(x, self._neighbours) * self._weights).sum(-2)
        else:
            terms = (_take(x, at) * weight for at, weight in zip(self._neighbours, self._weights, strict=True))
            total = sum(terms, jnp.zeros_like(x))
        rows, columns, values = (part[...] for part in self._overflow)
        if len(rows):
            total = total.at[..., rows].add(
                _take(x, columns) * values, indices_are_sorted=True, mode="promise_in_bounds"
            )
        return total

    def __call__(self, x: Array) -> Array:
        """``S x``."""
        return self.off_diagonal(x) + x * self.diagonal

    def gram(self, x: Array) -> Array:
        """``x S x'`` for ``x`` of shape ``(..., column, area)``."""
        return _gram(self, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gram(matrix: SymmetricProduct, x: Array) -> Array:
    return inner_products(x, matrix(x))


@_gram.defjvp
def _gram_jvp(matrix: SymmetricProduct, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The product is also the gradient, so the reverse pass needs no second one.
    product = matrix(primals[0])
    half = inner_products(tangents[0], product)
    return inner_products(primals[0], product), half + half.mT


def inner_products(left: Array, right: Array) -> Array:
    """``left right'`` for arrays ``(..., column, area)``."""
    return jnp.einsum("...in,...jn->...ij", left, right)


def _take(x: Array, positions: np.ndarray) -> Array:
    return x.at[..., positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Groups(HoldsConstants):
    """Disjoint groups of areas. An area with the label -1 is in none."""

    def __init__(self, labels: np.ndarray) -> None:
        self.member = labels >= 0
        self.labels = np.full(len(labels), -1, dtype=np.int32)
        _, self.labels[self.member], self.sizes = np.unique(
            labels[self.member], return_inverse=True, return_counts=True
        )
        self.count = len(self.sizes)
        members = np.flatnonzero(self.member)
        self.indicator = sparse.csr_array(
            (np.ones(len(members)), (self.labels[members], members)), shape=(self.count, len(labels))
        )

    def sum(self, x: Array) -> Array:
        """From ``(..., area)`` to ``(..., group)``."""
        if self.count <= FEW_GROUPS:
            return jnp.matmul(x, np.ascontiguousarray(self.indicator.T.toarray()))
        total = jnp.zeros((*x.shape[:-1], self.count), x.dtype)
        return total.at[..., np.maximum(self.labels, 0)].add(x * self.member)

    def centred(self, x: AnyArray) -> AnyArray:
        """Return ``x`` ``(..., area)`` less its mean in each group, on the host or in JAX."""
        if not self.count:
            return x
        if not isinstance(x, np.ndarray):
            return x - self.spread(self.sum(x) / self.sizes)
        means = x.reshape(-1, x.shape[-1]) @ self.indicator.T / self.sizes
        return x - (means @ self.indicator).reshape(x.shape)

    def spread(self, values: Array) -> Array:
        """From ``(..., group)`` to ``(..., area)``, with 0 outside the groups."""
        if self.count <= FEW_GROUPS:
            return jnp.matmul(values, self.indicator.toarray())
        return _take(values, np.maximum(self.labels, 0)) * self.member
