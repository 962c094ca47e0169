"""The loops of ``blocks.py``, which has their equations and axes."""

import math
from collections import namedtuple
from typing import Any

from mbym_jax.linalg.compiled.bridge import floats, ints, only_asks_version, positions, result, shape
from mbym_jax.linalg.compiled.lanes import beyond

# So many areas at a time stay in a core's own cache, and are a long enough run for the processor to read ahead.
STRETCH = 1024

Out = namedtuple("Out", "value")
ProductIn = namedtuple("ProductIn", "left right sizes")
# The steps are those between entries of the left matrix, which ``varies`` from area to area or not.
ProductSizes = namedtuple("ProductSizes", "rows inner columns areas row_step inner_step varies")
CholeskyIn = namedtuple("CholeskyIn", "matrices")
CholeskyOut = namedtuple("CholeskyOut", "inverse log_det entry_scratch pivot_scratch")
InnerIn = namedtuple("InnerIn", "rows vector")
OUT, PRODUCT, SIZE, CHOLESKY, INVERTED, INNER = map(
    positions, (Out, ProductIn, ProductSizes, CholeskyIn, CholeskyOut, InnerIn)
)


def block_product(call: Any) -> int:
    if only_asks_version(call):
        return 0
    left, right, sizes = floats(call, PRODUCT.left), floats(call, PRODUCT.right), ints(call, PRODUCT.sizes)
    rows, inner, columns, n = sizes[SIZE.rows], sizes[SIZE.inner], sizes[SIZE.columns], sizes[SIZE.areas]
    row_step, inner_step, varies = sizes[SIZE.row_step], sizes[SIZE.inner_step], sizes[SIZE.varies]
    out, step = result(call, OUT.value), columns * n
    for first in range(0, n, STRETCH):
        count = min(STRETCH, n - first)
        for i in range(rows):
            for j in range(columns):
                to = (i * columns + j) * n + first
                for a in range(count):
                    out[to + a] = 0.0
                # Three terms to a pass, so that the sums are read and written less often.
                for k in range(0, inner - 2, 3):
                    at, source = i * row_step + k * inner_step, (k * columns + j) * n + first
                    x, y, z = beyond(right, source), beyond(right, source + step), beyond(right, source + 2 * step)
                    if varies:
                        p = beyond(left, at * n + first)
                        q, r = beyond(p, inner_step * n), beyond(p, 2 * inner_step * n)
                        for a in range(count):
                            out[to + a] += p[a] * x[a] + q[a] * y[a] + r[a] * z[a]
                    else:
                        u, v, w = left[at], left[at + inner_step], left[at + 2 * inner_step]
                        for a in range(count):
                            out[to + a] += u * x[a] + v * y[a] + w * z[a]
                for k in range(inner - inner % 3, inner):
                    at, source = i * row_step + k * inner_step, (k * columns + j) * n + first
                    if varies:
                        for a in range(count):
                            out[to + a] += left[at * n + first + a] * right[source + a]
                    elif left[at] != 0:
                        constant = left[at]
                        for a in range(count):
                            out[to + a] += constant * right[source + a]
    return 0


def inverse_cholesky(call: Any) -> int:
    if only_asks_version(call):
        return 0
    matrix, dimensions = floats(call, CHOLESKY.matrices), shape(call, CHOLESKY.matrices)
    p, n = dimensions[0], dimensions[2]
    inverse, log_det = result(call, INVERTED.inverse), result(call, INVERTED.log_det)
    entry, pivot = result(call, INVERTED.entry_scratch), result(call, INVERTED.pivot_scratch)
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


def inner_products(call: Any) -> int:
    if only_asks_version(call):
        return 0
    rows, vector, out = floats(call, INNER.rows), floats(call, INNER.vector), result(call, OUT.value)
    count, n = shape(call, INNER.rows)[0], shape(call, INNER.rows)[1]
    for i in range(count):
        total = 0.0
        for a in range(n):
            total += rows[i * n + a] * vector[a]
        out[i] = total
    return 0
