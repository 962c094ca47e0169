"""Find a map's ids, and lay a graph on the map that is given beside it."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mbym_jax.data.areas.ids import check_row_order, counts_areas, locate, polygon_positions
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, first_few, naming, notice
from mbym_jax.graph import Graph
from mbym_jax.graph.alignment import check_alignment
from mbym_jax.graph.graph import as_label, checked_ids, columns_like, id_column
from mbym_jax.graph.polygons import check_polygons
from mbym_jax.settings import Settings

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_ROW_NAMES = "row names"


def map_ids(frame: "GeoDataFrame", table: Table, settings: Settings) -> tuple[str, ...] | None:
    """The ids of a map's areas, or None if it has to be joined by position."""
    name = settings.graph.id or settings.data.area
    if frame.index.name == name and name not in frame.columns:
        return checked_ids(frame.index)
    like = columns_like(frame, name)
    if like and (settings.graph.order != "rows" or settings.graph.id or name in like):
        return checked_ids(frame[id_column(frame, name)])
    holders = _holders(frame, table.labels(settings.data.area))
    if not settings.graph.id:
        likely = [key for key in holders if key in (_ROW_NAMES, "id", "feature_id", *like)]
        bare = len(frame.columns) == 1
        if likely and (not _numbers(holders[likely[0]]) or (bare and not counts_areas(holders[likely[0]]))):
            notice(f'The map has no column "{name}", so the areas were matched with its {_called(likely[0])}.')
            return holders[likely[0]]
        if settings.graph.order == "rows" or bare:
            return None
    try:
        return checked_ids(frame[id_column(frame, name)])
    except InputError as error:
        found = [key for key in holders if key != _ROW_NAMES]
        raise InputError(f"{error}" + (f" The table's ids are in {first_few(found)}." if found else "")) from None


def _called(key: str) -> str:
    return key if key == _ROW_NAMES else f'column "{key}"'


def _numbers(ids: Sequence[str]) -> bool:
    """Whether the ids number the areas, in any order. Those of two files can then agree by accident."""
    return counts_areas(sorted(ids, key=lambda label: (len(label), label)))


def _holders(frame: "GeoDataFrame", labels: np.ndarray) -> dict[str, tuple[str, ...]]:
    """The map's columns, and its row names, that hold most of the table's ids."""
    distinct, found = pd.unique(labels), {}
    for key, column in [*frame.drop(columns=frame.geometry.name).items(), (_ROW_NAMES, frame.index)]:
        ids = tuple(map(as_label, column))
        if len(set(ids)) == len(ids) and np.mean(locate(distinct[:500], ids) >= 0) >= 0.9:
            found[key] = ids
    return found


def check_other_columns(frame: "GeoDataFrame", table: Table, area: str, source: str) -> None:
    """For a map that is joined by position: it may hold the table's ids under another name."""
    labels = table.labels(area)
    holders = _holders(frame, labels)
    holders.pop(_ROW_NAMES, None)
    if holders and not any((locate(pd.unique(labels), ids) == np.arange(len(ids))).all() for ids in holders.values()):
        key, ids = next(iter(holders.items()))
        check_row_order(table, area, ids, f'the column "{key}" of {source}', _numbers(ids), key)


def with_geometry(
    graph: Graph,
    frame: "GeoDataFrame | Graph",
    table: Table,
    settings: Settings,
    names: tuple[str, str],
    numbered: bool,
) -> Graph:
    """``graph`` with the polygons of a map, or of another Graph, and its spelling of the ids, checked against them.

    ``names`` are those of the graph and the map, and ``numbered`` says that the graph's file has no ids.
    """
    with naming(names[1]):
        ids = frame.ids if isinstance(frame, Graph) else map_ids(frame, table, settings)
        if ids is None:
            holders = [column for column in _holders(frame, np.array(graph.ids)).values() if not _numbers(column)]
            ids = holders[0] if holders else None
        if ids is None:
            if len(frame.geometry) != graph.n:
                raise InputError(
                    f"it has no ids, and its {len(frame.geometry):,} polygons are not the {graph.n:,} areas."
                )
            notice(f"{names[1]} has no ids, so its polygons are taken to be in the order of the graph's nodes.")
            ids = graph.ids
        check_polygons(frame.geometry.to_numpy(), ids)
    position = polygon_positions(graph, ids, names[1])
    graph = Graph(graph.adjacency, [ids[at] for at in position], frame.geometry.iloc[position].reset_index(drop=True))

    nodes, listed = np.arange(graph.n), pd.unique(locate(table.labels(settings.data.area), graph.ids))
    as_numbers = [re.sub(r"\d+", lambda digits: digits[0].zfill(30), label) for label in graph.ids]
    orders = {
        f"followed the rows of {names[1]}": np.argsort(position),
        f"followed the rows of {table.source}": listed if len(listed) == graph.n and listed.min() >= 0 else nodes,
        "followed the ids sorted as numbers": np.argsort(as_numbers),
        "followed the ids sorted as text": np.argsort(graph.ids),
        "were each moved to the next area": np.roll(nodes, -1),
        "were each moved to the area before": np.roll(nodes, 1),
    }
    check_alignment(graph, orders, names, numbered or settings.graph.order == "rows")
    return graph
