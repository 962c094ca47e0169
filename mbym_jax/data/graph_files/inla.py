"""R-INLA's graph files: ``n``, then ``n`` records ``id count neighbours...`` in any order."""

from collections.abc import Callable, Sequence

import numpy as np

from mbym_jax.data.graph_files.common import Links, check_size, from_entries, neighbours, whole_number
from mbym_jax.errors import InputError, counted
from mbym_jax.graph import Graph


def is_binary(raw: bytes) -> bool:
    """Whether the file starts with the integer -1, as those of ``inla.write.graph`` do by default."""
    return raw.startswith(b"\xff\xff\xff\xff")


def read_binary(raw: bytes) -> Links:
    """The same numbers as 32-bit integers."""
    if len(raw) % 4:
        raise InputError('this binary graph is cut short. Write it with inla.write.graph(mode = "ascii").')
    return _from_numbers(np.frombuffer(raw, "<i4")[1:].tolist(), lambda at: f"byte {4 * at + 4}")


def read(text: str) -> Links:
    """The text form. Line breaks mean nothing, and ``#`` starts a comment."""
    numbers, lines = [], []
    for line, content in enumerate(text.split("\n"), 1):
        for word in content.partition("#")[0].split():
            numbers.append(whole_number(word, f"line {line}"))
            lines.append(line)
    return _from_numbers(numbers, lambda at: f"line {lines[at]}")


def _from_numbers(numbers: Sequence[int], place: Callable[[int], str]) -> Links:
    if not numbers:
        raise InputError("it holds no graph.")
    size, at = numbers[0], 1
    check_size(size)
    records: dict[int, Sequence[int]] = {}
    while len(records) < size:
        if at + 2 > len(numbers) or not 0 <= numbers[at + 1] <= len(numbers) - at - 2:
            raise InputError(f"it claims {size:,} areas, but ends after {counted(len(records), 'whole record')}.")
        node, count = numbers[at : at + 2]
        if node in records or not 0 <= node <= size:
            problem = "has a second record" if node in records else f"is not one of the {size} areas"
            raise InputError(f"{place(at)}: node {node} {problem}. A count of neighbours above it may be wrong.")
        records[node] = numbers[at + 2 : at + 2 + count]
        at += 2 + count
    if at < len(numbers):
        raise InputError(f"{place(at)}: there is more after the {size} records that the first number promises.")
    first = min(*records, 1)
    if max(records) - first >= size:
        raise InputError(f"it has both a node 0 and a node {size}. Number them from 0 or from 1.")
    rows = [node - first for node, others in records.items() for _ in others]
    columns = [other - first for others in records.values() for other in others]
    return from_entries(size, rows, columns, ids=[str(node + first) for node in range(size)])


def write(graph: Graph) -> bytes:
    """The text form, with nodes numbered from 1 in the order of ``graph.ids``."""
    records = [[node, len(others), *(others + 1)] for node, others in enumerate(neighbours(graph), 1)]
    return "".join(" ".join(map(str, record)) + "\n" for record in [[graph.n], *records]).encode()
