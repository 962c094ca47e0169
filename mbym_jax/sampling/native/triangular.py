"""The loops of ``factor.py``: sparse ``L D L'``, its triangular solves, and the product with a sparse matrix.

Each function here makes the loop for a number of *lanes*, which are matrices with one pattern. See ``Pattern`` for
the index arrays. Most columns are so short that a loop over one would cost less than its mispredicted end, so the
loops run over flat lists where they can.
"""

import math
from collections.abc import Callable
from typing import Any

from mbym_jax.sampling.native.bridge import BATCH, batch, floats, ints, only_asks_version, prefetch, result, shape
from mbym_jax.sampling.native.lanes import gather, packed, scatter

FORWARD, BACKWARD, MULTIPLY = 0, 1, 2
# A large map's factor does not stay in the cache, so solves ask for it this many entries early.
AHEAD = 384
Loop = Callable[[Any], int]


def factorise(lanes: int) -> Loop:
    """Left-looking, a column at a time. ``root`` is ``L D^(1/2)`` by columns, and ``lower`` is ``L`` for solves."""

    def loop(frame: Any) -> int:
        if only_asks_version(frame):
            return 0
        order, group, start, rows = ints(frame, 0), ints(frame, 2), ints(frame, 4), ints(frame, 5)
        slots, first_pair, pairs, listed = ints(frame, 6), ints(frame, 7), ints(frame, 8), shape(frame, 8)[1]
        first_run, runs, links = ints(frame, 9), ints(frame, 10), floats(frame, 11)
        strength, diagonal, n = gather(floats(frame, 12), 1, 0, lanes), floats(frame, 13), shape(frame, 0)[0]
        lower, scale = packed(result(frame, 0), lanes), packed(result(frame, 1), lanes)
        normal, root = packed(result(frame, 2), lanes), packed(result(frame, 4), lanes)
        work, dense = packed(result(frame, 5), lanes), packed(result(frame, 6), lanes)
        for t in range(start[n], shape(frame, 3)[1]):
            lower[t] = 0.0
        for j in range(n):
            normal[j] = 1.0 if group[j] >= 0 else 0.0
        for j in range(n):
            work[j] = gather(diagonal, n, order[j], lanes)
            for t in range(start[j], start[j + 1]):
                work[rows[t]] = strength * links[t]
            for u in range(first_pair[j], first_pair[j + 1], BATCH):
                targets = batch(pairs, u)
                for i in range(BATCH):
                    work[targets[i]] -= root[pairs[listed + u + i]] * root[pairs[2 * listed + u + i]]
            for u in range(first_run[j], first_run[j + 1]):
                k, stop, length = runs[3 * u] + 0, runs[3 * u + 1], runs[3 * u + 2]
                top = start[k + 1] - length
                if stop - k >= 4:  # a supernode's columns are summed densely, and scattered once
                    for i in range(length):
                        dense[i] = 0.0
                    while k + 4 <= stop:
                        a, b, c = start[k + 1] - length, start[k + 2] - length, start[k + 3] - length
                        d, k = start[k + 4] - length, k + 4
                        fa, fb, fc, fd = root[a], root[b], root[c], root[d]
                        for i in range(length):
                            dense[i] += fa * root[a + i] + fb * root[b + i] + fc * root[c + i] + fd * root[d + i]
                    for i in range(length):
                        work[rows[top + i]] -= dense[i]
                for column in range(k, stop):
                    a = start[column + 1] - length
                    fa = root[a]
                    for i in range(length):
                        work[rows[top + i]] -= fa * root[a + i]
            scale[j] = own = 1.0 / math.sqrt(work[j])
            normal[j] = solved = normal[j] * own
            for t in range(start[j], start[j + 1]):
                root[t] = entry = work[rows[t]] * own
                lower[slots[t]] = entry * own
                normal[rows[t]] -= entry * solved

        groups, total, product = shape(frame, 14)[1], 0.0, 1.0
        for g in range(groups):
            dense[g] = 0.0
        for j in range(n):
            if group[j] >= 0:
                dense[group[j]] += normal[j] * normal[j]
            product *= scale[j]
            if j % 8 == 0:  # one logarithm serves several areas
                total, product = total + math.log(product), 1.0
        for g in range(groups):
            dense[g] = 1.0 / math.sqrt(dense[g])
            total += math.log(dense[g])
        for j in range(n):
            if group[j] >= 0:
                normal[j] *= dense[group[j]]
        scatter(result(frame, 3), 1, 0, total + math.log(product))
        return 0

    return loop


def substitute(lanes: int) -> Loop:
    """``colour``, its transpose, or its inverse."""

    def loop(frame: Any) -> int:
        if only_asks_version(frame):
            return 0
        order, place, group, ends = ints(frame, 0), ints(frame, 1), ints(frame, 2), ints(frame, 3)
        lower, scale = packed(floats(frame, 4), lanes), packed(floats(frame, 5), lanes)
        normal, given, filler = packed(floats(frame, 6), lanes), floats(frame, 7), floats(frame, 8)
        mode, entries, n, groups = ints(frame, 9)[0], shape(frame, 3)[1], shape(frame, 0)[0], shape(frame, 8)[1]
        out, work, along = result(frame, 0), packed(result(frame, 2), lanes), packed(result(frame, 3), lanes)
        for j in range(n):
            work[j] = gather(given, n, j if mode == BACKWARD else order[j], lanes)
        if mode == FORWARD:
            for t in range(0, entries, BATCH):
                prefetch(lower, t + AHEAD)
                prefetch(lower, t + AHEAD + BATCH // 2)
                prefetch(ends, t + 2 * AHEAD)
                prefetch(ends, entries + t + 2 * AHEAD)
                rows = batch(ends, t)
                for i in range(BATCH):
                    work[rows[i]] -= lower[t + i] * work[ends[entries + t + i]]
        elif mode == MULTIPLY:
            for t in range(entries):
                work[ends[entries + t]] += lower[t] * work[ends[t]]

        # The first entry of ``along`` serves the areas in no group, where ``normal`` is zero.
        for g in range(groups + 1):
            along[g] = 0.0
        current, total = -1, 0.0
        for j in range(n):  # a group's areas mostly come together, so its sum can stay in a register
            if mode != BACKWARD:
                work[j] = work[j] * scale[j] if mode == FORWARD else work[j] / scale[j]
            if group[j] != current:
                along[current + 1] += total
                current, total = group[j], 0.0
            total += normal[j] * work[j]
        along[current + 1] += total
        for g in range(groups):
            scatter(result(frame, 1), groups, g, along[g + 1])
            along[g + 1] = gather(filler, groups, g, lanes) - along[g + 1]

        if mode == BACKWARD:
            for j in range(n):
                work[j] = (work[j] + normal[j] * along[group[j] + 1]) * scale[j]
            for t in range(entries - BATCH, -1, -BATCH):
                prefetch(lower, t - AHEAD)
                prefetch(lower, t - AHEAD + BATCH // 2)
                prefetch(ends, t - 2 * AHEAD)
                prefetch(ends, entries + t - 2 * AHEAD)
                columns = batch(ends, entries + t)
                for i in range(BATCH - 1, -1, -1):
                    work[columns[i]] -= lower[t + i] * work[ends[t + i]]
            for j in range(n):
                scatter(out, n, j, work[place[j]])
        else:
            for j in range(n):
                scatter(out, n, j, work[j] + normal[j] * along[group[j] + 1])
        return 0

    return loop


def sparse_product(lanes: int) -> Loop:
    """A symmetric matrix, given as its diagonal and the entries below that, times each lane."""

    def loop(frame: Any) -> int:
        if only_asks_version(frame):
            return 0
        diagonal, ends, values, given = floats(frame, 0), ints(frame, 1), floats(frame, 2), floats(frame, 3)
        n, entries, out = shape(frame, 0)[0], shape(frame, 1)[1], result(frame, 0)
        x, y = packed(result(frame, 1), lanes), packed(result(frame, 2), lanes)
        for j in range(n):
            x[j] = own = gather(given, n, j, lanes)
            y[j] = own * diagonal[j]
        for t in range(0, entries, BATCH):
            rows, columns = batch(ends, t), batch(ends, entries + t)
            for i in range(BATCH):
                row, column = rows[i], columns[i]
                y[row] += x[column] * values[t + i]
                y[column] += x[row] * values[t + i]
        for j in range(n):
            scatter(out, n, j, y[j])
        return 0

    return loop
