"""Match the ids of one file with those of another."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mbym_jax.data.table import Table
from mbym_jax.errors import InputError, check_choice, first_few, nearest, notice
from mbym_jax.graph import Graph


def _plain(label: str) -> str:
    """What is left of an id when a spreadsheet has had its way with zeros, spaces and case."""
    number = re.fullmatch(r"0*(\d+?)(\.0{1,2})?", label)
    return number[1] if number else " ".join(label.casefold().split())


def locate(labels: Sequence[str] | np.ndarray, known: Sequence[str]) -> np.ndarray:
    """Each label's position in ``known``, or -1. Another spelling matches only if it fits a single id."""
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
    position = pd.Index(known).get_indexer(distinct)
    if (position < 0).any():
        plain = [_plain(label) for label in known]
        count = Counter(plain)
        unique = {key: at for at, key in enumerate(plain) if count[key] == 1}
        for at in np.flatnonzero(position < 0):
            position[at] = unique.get(_plain(distinct[at]), -1)
    return position[codes]


def _report_respelling(labels: np.ndarray, position: np.ndarray, known: Sequence[str], source: str) -> None:
    changed = {label: known[at] for label, at in zip(labels, position, strict=True) if label != known[at]}
    if changed:
        label, spelled = next(iter(changed.items()))
        notice(
            f'{source}: {len(changed)} id(s) were matched despite their spelling, such as "{label}" with "{spelled}".'
        )


def _only_numbered(graph: Graph) -> bool:
    return any(graph.ids == tuple(map(str, range(first, first + graph.n))) for first in (0, 1))


def join(table: Table, area: str, graph: Graph, order: str, graph_name: str) -> tuple[Graph, np.ndarray]:
    """The graph under its final ids, and each row's area in it."""
    check_choice("order", order, ("ids", "rows"))
    labels = table.labels(area)
    position = locate(labels, graph.ids)
    if order == "rows":
        codes, distinct = pd.factorize(labels)
        if len(distinct) != graph.n:
            raise InputError(
                f'order = "rows" needs one area for each node, but {table.source} has {len(distinct)} '
                f"distinct areas and {graph_name} has {graph.n}."
            )
        if (position >= 0).all() and (position != codes).any():
            row = int(np.argmax(position != codes))
            message = (
                f'{table.place(row)}: order = "rows" puts area "{labels[row]}" at the node that {graph_name} '
                f'calls "{graph.ids[codes[row]]}". Leave out order to match by id.'
            )
            if not _only_numbered(graph):
                raise InputError(message)
            notice(message)
        return Graph(graph.adjacency, distinct, graph.geometry), codes

    if (position < 0).any():
        row = int(np.argmin(position))
        strangers = list(dict.fromkeys(labels[position < 0]))
        message = f'{table.place(row)}: area "{labels[row]}" is not in {graph_name}{nearest(labels[row], graph.ids)}.'
        if len(strangers) > 1:
            message += f" {len(strangers) - 1} more id(s) do not match: {first_few(strangers[1:])}."
        if _only_numbered(graph):
            message += ' The graph only numbers its nodes. If they follow the table\'s order, set order = "rows".'
        raise InputError(message)
    _report_respelling(labels, position, graph.ids, table.source)
    return graph, position


def with_geometry(graph: Graph, polygons: Graph, source: str) -> Graph:
    """``graph`` with the shapes of ``polygons``, matched by id and spelled as they are there."""
    position = locate(graph.ids, polygons.ids)
    if (position < 0).any() or len(set(position)) < graph.n:
        absent = np.asarray(graph.ids)[(position < 0) | pd.Series(position).duplicated().to_numpy()]
        raise InputError(f"{source} has no polygon for area {first_few(absent)}. Check its id column.")
    ids = [polygons.ids[at] for at in position]
    return Graph(graph.adjacency, ids, polygons.geometry.iloc[position].reset_index(drop=True))
