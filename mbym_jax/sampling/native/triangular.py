"""The loops of ``factor.py``: sparse ``L D L'``, its triangular solves, and the product with a sparse matrix.

Each works on several *lanes*, which are matrices with one pattern. See ``Pattern`` for the index arrays.
"""

import math
from typing import Any

from mbym_jax.sampling.native.bridge import floats, ints, only_asks_version, result, shape

FORWARD, BACKWARD, MULTIPLY = 0, 1, 2


def factorise(frame: Any) -> int:
    """Left-looking, a column at a time. The columns of a supernode are summed densely, and scattered once."""
    if only_asks_version(frame):
        return 0
    order, start, rows, group = ints(frame, 0), ints(frame, 1), ints(frame, 2), ints(frame, 3)
    first_update, updates, links = ints(frame, 4), ints(frame, 5), floats(frame, 6)
    strength, diagonal, lanes, n = floats(frame, 7), floats(frame, 8), shape(frame, 8)[0], shape(frame, 8)[1]
    lower, scale, normal, log_jacobian = result(frame, 0), result(frame, 1), result(frame, 2), result(frame, 3)
    work, dense, pivot = result(frame, 4), result(frame, 5), result(frame, 6)
    total, product = 0.0, 1.0
    for lane in range(lanes):
        base, own = lane * start[n], lane * n
        for j in range(n):
            normal[own + j] = 1.0 if group[j] >= 0 else 0.0
        for j in range(n):
            work[j] = diagonal[own + order[j]]
            for t in range(start[j], start[j + 1]):
                work[rows[t]] = strength[lane] * links[t]
            for u in range(first_update[j], first_update[j + 1]):
                k, stop, length = updates[3 * u] + 0, updates[3 * u + 1], updates[3 * u + 2]
                top = start[k + 1] - length
                if stop - k >= 8 and length >= 16:
                    for i in range(length):
                        dense[i] = 0.0
                    while k + 4 <= stop:
                        a, b = base + start[k + 1] - length, base + start[k + 2] - length
                        c, d = base + start[k + 3] - length, base + start[k + 4] - length
                        fa, fb = lower[a] * pivot[k], lower[b] * pivot[k + 1]
                        fc, fd = lower[c] * pivot[k + 2], lower[d] * pivot[k + 3]
                        for i in range(length):
                            dense[i] += fa * lower[a + i] + fb * lower[b + i] + fc * lower[c + i] + fd * lower[d + i]
                        k += 4
                    for i in range(length):
                        work[rows[top + i]] -= dense[i]
                while k + 2 <= stop:
                    a, b = base + start[k + 1] - length, base + start[k + 2] - length
                    fa, fb = lower[a] * pivot[k], lower[b] * pivot[k + 1]
                    for i in range(length):
                        work[rows[top + i]] -= fa * lower[a + i] + fb * lower[b + i]
                    k += 2
                if k < stop:
                    a = base + start[k + 1] - length
                    fa = lower[a] * pivot[k]
                    for i in range(length):
                        work[rows[top + i]] -= fa * lower[a + i]
            pivot[j] = work[j]
            reciprocal, solved = 1 / work[j], normal[own + j]
            for t in range(start[j], start[j + 1]):
                lower[base + t] = entry = work[rows[t]] * reciprocal
                normal[own + rows[t]] -= entry * solved
            scale[own + j] = math.sqrt(reciprocal)

        for j in range(n):
            dense[j] = 0.0
        for j in range(n):
            normal[own + j] *= scale[own + j]
            if group[j] >= 0:
                dense[group[j]] += normal[own + j] * normal[own + j]
        for j in range(n):
            product *= scale[own + j]
            if dense[j] != 0:
                dense[j] = 1 / math.sqrt(dense[j])
                product *= dense[j]
            if not 1e-100 < product < 1e100:  # one logarithm serves many areas
                total, product = total + math.log(product), 1.0
        for j in range(n):
            if group[j] >= 0:
                normal[own + j] *= dense[group[j]]
    log_jacobian[0] = total + math.log(product)
    return 0


def substitute(frame: Any) -> int:
    """``Factor.colour``, its transpose, or its inverse."""
    if only_asks_version(frame):
        return 0
    order, start, rows, group = ints(frame, 0), ints(frame, 1), ints(frame, 2), ints(frame, 3)
    lower, scale, normal = floats(frame, 4), floats(frame, 5), floats(frame, 6)
    given, filler, mode = floats(frame, 7), floats(frame, 8), ints(frame, 9)[0]
    lanes, n, groups = shape(frame, 7)[0], shape(frame, 7)[1], shape(frame, 8)[1]
    out, along, work = result(frame, 0), result(frame, 1), result(frame, 2)
    for lane in range(lanes):
        base, own, sums = lane * start[n], lane * n, lane * groups
        for j in range(n):
            work[j] = given[own + (j if mode == BACKWARD else order[j])]
        if mode == FORWARD:
            for j in range(n):
                solved = work[j]
                for t in range(start[j], start[j + 1]):
                    work[rows[t]] -= lower[base + t] * solved
                work[j] = solved * scale[own + j]
        elif mode == MULTIPLY:
            for j in range(n):
                total = work[j]
                for t in range(start[j], start[j + 1]):
                    total += lower[base + t] * work[rows[t]]
                work[j] = total / scale[own + j]

        for g in range(groups):
            along[sums + g] = 0.0
        current, total = -1, 0.0
        for j in range(n + 1):  # a group's areas mostly come together, so its sum can stay in a register
            if j == n or group[j] != current:
                if current >= 0:
                    along[sums + current] += total
                current, total = group[j] if j < n else -1, 0.0
            if j < n:
                total += normal[own + j] * work[j]
        for j in range(n):
            if group[j] >= 0:
                work[j] += normal[own + j] * (filler[sums + group[j]] - along[sums + group[j]])

        if mode == BACKWARD:
            for j in range(n - 1, -1, -1):
                total = work[j] * scale[own + j]
                for t in range(start[j], start[j + 1]):
                    total -= lower[base + t] * work[rows[t]]
                work[j] = out[own + order[j]] = total
        else:
            for j in range(n):
                out[own + j] = work[j]
    return 0


def sparse_product(frame: Any) -> int:
    """A matrix in compressed rows, times each lane."""
    if only_asks_version(frame):
        return 0
    start, columns, values, given = ints(frame, 0), ints(frame, 1), floats(frame, 2), floats(frame, 3)
    lanes, n, out = shape(frame, 3)[0], shape(frame, 3)[1], result(frame, 0)
    for lane in range(lanes):
        for i in range(n):
            total = 0.0
            for t in range(start[i], start[i + 1]):
                total += values[t] * given[lane * n + columns[t]]
            out[lane * n + i] = total
    return 0
