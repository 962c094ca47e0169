"""GeoDa's GAL and GWT files. Ids are labels, so they keep their leading zeros."""

import re
from itertools import dropwhile, takewhile
from pathlib import Path

from mbym_jax.data.areas.ids import locate
from mbym_jax.data.files.text import read_text
from mbym_jax.data.graph_files.common import Links, check_size, from_entries, neighbours, whole_number
from mbym_jax.errors import InputError, counted, first_few
from mbym_jax.graph import Graph

Line = tuple[int, list[str]]


def _lines(path: Path) -> list[Line]:
    lines = [(number, words) for number, line in enumerate(read_text(path).split("\n"), 1) if (words := line.split())]
    lines = list(dropwhile(lambda line: line[1][0].startswith(("#", "%")), lines))
    if not lines:
        raise InputError("it holds no graph.")
    return lines


def _size(number: int, header: list[str]) -> int:
    """The ``n`` of ``n``, ``n layer idvar`` or ``0 n layer idvar``, whose first field is only a placeholder."""
    numbers = list(takewhile(lambda word: re.fullmatch(r"\d[\d.]*([eE]\+\d+)?", word), header))
    if not numbers:
        raise InputError(f'line {number}: the header should be "n" or "0 n layer idvar", where n counts the areas.')
    size = whole_number(numbers[len(numbers) > 1 and (numbers[0] in ("0", "1") or len(header) > 3)], f"line {number}")
    check_size(size)
    return size


def read_gal(path: Path) -> Links:
    """For each area, a line ``id count``, and a line of neighbours unless it is an island."""
    header, *lines = _lines(path)
    size = _size(*header)
    ids: list[str] = []
    rows, listed = [], []
    remaining = iter(lines)
    for number, words in remaining:
        if len(words) != 2:
            raise InputError(f'line {number}: this should be "id count", not ' + counted(len(words), "word") + ".")
        count = whole_number(words[1], f"line {number}")
        others = next(remaining, (0, []))[1] if count else []
        if len(others) != count:
            raise InputError(f'line {number}: area "{words[0]}" has {count} neighbours, but {len(others)} follow.')
        rows += [len(ids)] * count
        listed += others
        ids.append(words[0])
    if len(ids) != size:
        raise InputError(f"it claims {size:,} areas, but lists {len(ids):,}.")
    if len(set(ids)) < size:
        raise InputError(f"area {first_few(sorted({i for i in ids if ids.count(i) > 1}))} has more than one record.")
    return from_entries(size, rows, locate(listed, ids), ids=ids)


def read_gwt(path: Path, weighted: bool = True) -> Links:
    """Lines of ``from to weight``. Islands show only in the header's ``n``, or as ``id id 0``."""
    lines = _lines(path)
    top = lines[0][1]
    # A first line whose pair comes again the other way round is an edge, and then there is no header.
    if len(top) == 3 and re.fullmatch(r"[\d.eE+-]+", top[2]) and any(words[:2] == top[1::-1] for _, words in lines):
        size = len({word for _, words in lines for word in words[:2]})
    else:
        size = _size(*lines.pop(0))
    weights = []
    for number, words in lines:
        try:
            _, _, weight = words
            weights.append(float(weight))
        except ValueError:
            raise InputError(f'line {number}: this should be "from to weight".') from None
    # Among distances, 0 is a pair with the same centre. In a list of all pairs, or among ones, it is no pair.
    if not weighted and set(weights) - {0, 1} and len(lines) < size * (size - 1):
        weights = [weight or float(words[0] != words[1]) for weight, (_, words) in zip(weights, lines, strict=True)]
    ids = list(dict.fromkeys(words[end] for end in (0, 1) for _, words in lines))
    if len(ids) < size:  # islands can be named only if the ids are evidently positions
        first = 0 if "0" in ids else 1
        numbers = [str(node) for node in range(first, first + size)]
        ids = numbers if set(ids) <= set(numbers) else ids
    if len(ids) != size:
        raise InputError(
            f"it claims {size:,} areas, but names {len(ids):,}. If the others are islands, add a line "
            '"id id 0" for each, or use a GAL file.'
        )
    ends = (locate([words[end] for _, words in lines], ids) for end in (0, 1))
    return from_entries(size, next(ends), next(ends), weights, ids)


def _header(graph: Graph) -> str:
    if spaced := [label for label in graph.ids if len(label.split()) > 1]:
        raise InputError(f"this format cannot hold ids with spaces, such as {first_few(spaced, 2)}. Use .csv.")
    return f"0 {graph.n} map id\n"


def write_gal(graph: Graph) -> bytes:
    """A GAL file."""
    records = (
        f"{label} {len(others)}\n{' '.join(graph.ids[other] for other in others)}\n"
        for label, others in zip(graph.ids, neighbours(graph), strict=True)
    )
    return (_header(graph) + "".join(records)).encode()


def write_gwt(graph: Graph) -> bytes:
    """A GWT file, with ``id id 0`` for each island, as libpysal writes it."""
    matrix, lines = graph.adjacency.sorted_indices(), []
    for label, start, end in zip(graph.ids, matrix.indptr, matrix.indptr[1:], strict=False):
        links = [f"{label} {graph.ids[matrix.indices[at]]} {matrix.data[at]:.17g}\n" for at in range(start, end)]
        lines += links or [f"{label} {label} 0\n"]
    return (_header(graph) + "".join(lines)).encode()
