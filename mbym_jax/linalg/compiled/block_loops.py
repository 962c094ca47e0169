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
InnerIn = namedtuple("InnerIn", "rows vectors")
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
                for a in range(count if inner < 3 else 0):
                    out[to + a] = 0.0
                # Three terms to a pass, so that the sums are read and written less often. The first reads none.
                for k in range(0, inner - 2, 3):
                    at, source = i * row_step + k * inner_step, (k * columns + j) * n + first
                    x, y, z = beyond(right, source), beyond(right, source + step), beyond(right, source + 2 * step)
                    if varies:
                        p = beyond(left, at * n + first)
                        q, r = beyond(p, inner_step * n), beyond(p, 2 * inner_step * n)
                        for a in range(count):
                            out[to + a] = p[a] * x[a] + q[a] * y[a] + r[a] * z[a] + (out[to + a] if k else 0.0)
                    else:
                        u, v, w = left[at], left[at + inner_step], left[at + 2 * inner_step]
                        for a in range(count):
                            out[to + a] = u * x[a] + v * y[a] + w * z[a] + (out[to + a] if k else 0.0)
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
    for first in range(0, n, STRETCH):
        count = min(STRETCH, n - first)
        for i in range(p):
            given, row = beyond(matrix, i * p * n + first), beyond(inverse, i * p * n + first)
            for k in range(p):
                for a in range(count):
                    row[k * n + a] = 0.0
            for a in range(count):
                pivot[a] = given[i * n + a]
            for j in range(i):
                earlier = beyond(inverse, j * p * n + first)
                for a in range(count):
                    entry[a] = earlier[a] * given[a]
                for k in range(1, j + 1):
                    for a in range(count):
                        entry[a] += earlier[k * n + a] * given[k * n + a]
                for k in range(j + 1):
                    for a in range(count):
                        row[k * n + a] -= entry[a] * earlier[k * n + a]
                for a in range(count):
                    pivot[a] -= entry[a] * entry[a]
            for a in range(count):
                pivot[a] = row[i * n + a] = 1 / math.sqrt(pivot[a])
            for k in range(i):
                for a in range(count):
                    row[k * n + a] *= pivot[a]
            for a in range(count):
                product *= pivot[a]
                if not 1e-100 < product < 1e100:  # one logarithm serves many areas
                    total, product = total + math.log(product), 1.0
    log_det[0] = total + math.log(product)
    return 0


def inner_products(call: Any) -> int:
    if only_asks_version(call):
        return 0
    rows, vectors, out = floats(call, INNER.rows), floats(call, INNER.vectors), result(call, OUT.value)
    count, n, others = shape(call, INNER.rows)[0], shape(call, INNER.rows)[1], shape(call, INNER.vectors)[0]
    for i in range(count):
        for j in range(others):
            row, vector, total = beyond(rows, i * n), beyond(vectors, j * n), 0.0
            for a in range(n):
                total += row[a] * vector[a]
            out[i * others + j] = total
    return 0
