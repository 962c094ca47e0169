"""Sparse Gaussians under sum-to-zero constraints, factorised inside JAX programs."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.native import triangular
from mbym_jax.sampling.native.bridge import call
from mbym_jax.sampling.native.lanes import width_of
from mbym_jax.sampling.native.pattern import Pattern, in_batches


class Structure(NamedTuple):
    """A symmetric matrix ``S``: its diagonal, and the row, column and value of each entry below that."""

    diagonal: AnyArray
    ends: AnyArray
    values: AnyArray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Structure":
        below = sparse.tril(matrix, -1, format="coo")
        visits = np.argsort(below.row + below.col, kind="stable")  # so that one entry seldom waits for the last
        ends, values = in_batches(np.array([below.row, below.col], np.int32)[:, visits]), in_batches(below.data[visits])
        return cls(matrix.diagonal().astype(float), ends, values.astype(float))


class Factor(NamedTuple):
    """``Q = F F'`` with ``F = L D^(1/2)``, for each lane. The arrays are packed, with the lanes last.

    Attributes
    ----------
    scale
        ``D^(-1/2)``.
    normal
        Each group's ``F^-1 1``, with length 1. Standard coordinates along it would break the group's constraint.
    """

    lower: Array
    scale: Array
    normal: Array


def factorise(pattern: Pattern, strength: AnyArray, diagonal: Array, zeros: AnyArray) -> tuple[Factor, Array]:
    """Factors for ``strength`` ``(lane,)`` and ``diagonal`` ``(lane, area)``, and the log Jacobian of ``colour``.

    ``zeros`` is ``(lane, group)``. The Jacobian leaves out a constant. It is NaN if a matrix is not positive definite.
    """
    lanes, size = diagonal.shape
    # Pairs that only fill a batch go to a last place in the scratch.
    by_entry, by_area, scratch = ((count, width_of(lanes)) for count in (pattern.ends.shape[1], size, size + 1))
    shapes = [by_entry, by_area, by_area, (lanes,), by_entry, scratch, scratch]
    *factor, log_jacobians = call(triangular.factorise, shapes, *pattern, strength, diagonal, zeros, lanes=lanes)[:4]
    return Factor(*factor), log_jacobians.sum()


@jax.custom_vjp
def product(structure: Structure, x: Array) -> Array:
    """``S x`` for ``x`` ``(lane, area)``."""
    scratch = (x.shape[1], width_of(len(x)))
    return call(triangular.sparse_product, [x.shape, scratch, scratch], *structure, x, lanes=len(x))[0]


def _substitute(pattern: Pattern, factor: Factor, x: Array, filler: Array, mode: int) -> list[Array]:
    shapes = [x.shape, filler.shape, factor.scale.shape, (filler.shape[1] + 1, width_of(len(x)))]
    return call(triangular.substitute, shapes, *pattern[:4], *factor, x, filler, np.int32(mode), lanes=len(x))[:2]


@jax.custom_vjp
def colour(pattern: Pattern, factor: Factor, standard: Array, zeros: Array) -> list[Array]:
    """From standard coordinates to a field that meets the constraints, and the *filler* ``(lane, group)`` left over.

    For standard normal coordinates the field is ``N(0, Q^-1)`` given its constraints, and the filler is standard
    normal. ``zeros`` has the filler's shape. Only ``standard`` gets a gradient.
    """
    return _substitute(pattern, factor, standard, zeros, triangular.BACKWARD)


@jax.custom_vjp
def pull_back(pattern: Pattern, factor: Factor, field: Array, filler: Array) -> Array:
    """The transpose of ``colour``. Only ``field`` gets a gradient."""
    return _substitute(pattern, factor, field, filler, triangular.FORWARD)[0]


def whiten(pattern: Pattern, factor: Factor, field: Array, filler: AnyArray) -> Array:
    """The inverse of ``colour``."""
    return _substitute(pattern, factor, field, filler, triangular.MULTIPLY)[0]


colour.defvjp(
    lambda pattern, factor, standard, zeros: (colour(pattern, factor, standard, zeros), (pattern, factor)),
    lambda saved, cotangents: (None, None, pull_back(*saved, *cotangents), None),
)
pull_back.defvjp(
    lambda pattern, factor, field, filler: (pull_back(pattern, factor, field, filler), (pattern, factor, 0 * filler)),
    lambda saved, cotangent: (None, None, colour(*saved[:2], cotangent, saved[2])[0], None),
)
product.defvjp(lambda matrix, x: (product(matrix, x), matrix), lambda matrix, slope: (None, product(matrix, slope)))
