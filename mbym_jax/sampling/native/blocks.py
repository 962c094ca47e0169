"""Algebra with one small matrix for each area. Arrays are ``(row, column, area)``, or ``(row, area)`` for vectors."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.native.bridge import call, floats, ints, only_asks_version, result, shape

# So many areas at a time stay in a core's own cache, and are a long enough run for the processor to read ahead.
STRETCH = 4096


def _block_product(frame: Any) -> int:
    if only_asks_version(frame):
        return 0
    left, right, sizes, out = floats(frame, 0), floats(frame, 1), ints(frame, 2), result(frame, 0)
    rows, inner, columns, n, row_step, inner_step, varies = (
        sizes[0], sizes[1], sizes[2], sizes[3], sizes[4], sizes[5], sizes[6],
    )  # fmt: skip
    for first in range(0, n, STRETCH):
        count = min(STRETCH, n - first)
        for i in range(rows):
            for j in range(columns):
                to = (i * columns + j) * n + first
                for a in range(count):
                    out[to + a] = 0.0
                for k in range(inner):
                    at, source = i * row_step + k * inner_step, (k * columns + j) * n + first
                    if varies:
                        for a in range(count):
                            out[to + a] += left[at * n + first + a] * right[source + a]
                    elif left[at] != 0:
                        constant = left[at]
                        for a in range(count):
                            out[to + a] += constant * right[source + a]
    return 0


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def times(left: Array, right: Array, transposed: bool = False) -> Array:
    """``left right`` in each area, or ``left' right``. ``left`` may be one matrix for all. It gets no gradient."""
    rows, inner = left.shape[:2]
    steps = (1, inner) if transposed else (inner, 1)
    rows, inner = (inner, rows) if transposed else (rows, inner)
    if len(right) != inner or left.shape[2:] not in ((), right.shape[-1:]):
        raise ValueError(f"shapes {left.shape} and {right.shape} do not match")
    sizes = np.array([rows, inner, math.prod(right.shape[1:-1]), right.shape[-1], *steps, left.ndim == 3], np.int32)
    return call(_block_product, [(rows, *right.shape[1:])], left, right, sizes)[0]


times.defvjp(
    lambda left, right, transposed: (times(left, right, transposed), left),
    lambda transposed, left, cotangent: (None, times(left, cotangent, not transposed)),
)


def _inverse_cholesky(frame: Any) -> int:
    if only_asks_version(frame):
        return 0
    matrix, p, n = floats(frame, 0), shape(frame, 0)[0], shape(frame, 0)[2]
    inverse, log_det, entry, pivot = result(frame, 0), result(frame, 1), result(frame, 2), result(frame, 3)
    total, product = 0.0, 1.0
    for i in range(p):
        row = i * p * n
        for a in range(p * n):
            inverse[row + a] = 0.0
        for a in range(n):
            pivot[a] = matrix[row + i * n + a]
        for j in range(i):
            for a in range(n):
                entry[a] = 0.0
            for k in range(j + 1):
                for a in range(n):
                    entry[a] += inverse[(j * p + k) * n + a] * matrix[row + k * n + a]
            for k in range(j + 1):
                for a in range(n):
                    inverse[row + k * n + a] -= entry[a] * inverse[(j * p + k) * n + a]
            for a in range(n):
                pivot[a] -= entry[a] * entry[a]
        for a in range(n):
            pivot[a] = inverse[row + i * n + a] = 1 / math.sqrt(pivot[a])
        for a in range(n):
            for k in range(i):
                inverse[row + k * n + a] *= pivot[a]
            product *= pivot[a]
            if not 1e-100 < product < 1e100:  # one logarithm serves many areas
                total, product = total + math.log(product), 1.0
    log_det[0] = total + math.log(product)
    return 0


def inverse_cholesky(matrices: AnyArray) -> tuple[Array, Array]:
    """The inverse of each matrix's lower Cholesky factor, and the total of their log determinants, or NaN."""
    scratch = matrices.shape[2:]
    inverse, log_det, _, _ = call(_inverse_cholesky, [matrices.shape, (), scratch, scratch], matrices)
    return inverse, log_det


def _inner_products(frame: Any) -> int:
    if only_asks_version(frame):
        return 0
    rows, vector, out = floats(frame, 0), floats(frame, 1), result(frame, 0)
    count, n = shape(frame, 0)[0], shape(frame, 0)[1]
    for i in range(count):
        total = 0.0
        for a in range(n):
            total += rows[i * n + a] * vector[a]
        out[i] = total
    return 0


def inner(rows: AnyArray, vector: AnyArray) -> Array:
    """The sum of ``rows * vector`` over the axes of ``vector``. It has no gradient."""
    outer = rows.shape[: rows.ndim - vector.ndim]
    rows, vector = map(jax.lax.stop_gradient, (rows, vector))
    if not rows.size:
        return jnp.zeros(outer)
    return call(_inner_products, [outer], rows.reshape(math.prod(outer), vector.size), vector)[0]
