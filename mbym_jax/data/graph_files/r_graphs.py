"""Graphs in R's files: spdep's and R-INLA's objects, WinBUGS's lists, matrices and data frames."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mbym_jax.data.files.r_matrices import sparse_matrix
from mbym_jax.data.files.r_objects import RValue, read_r_objects, to_frame
from mbym_jax.data.graph_files.common import Links, check_size, from_entries
from mbym_jax.data.graph_files.grids import named_matrix, read_cells
from mbym_jax.data.graph_files.matrices import edge_columns, from_edge_table
from mbym_jax.data.graph_files.neighbour_lists import from_winbugs
from mbym_jax.data.maps.r_polygons import choose, is_map, to_map
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, reading
from mbym_jax.graph.graph import as_label

_MATRIX = re.compile(r"[dln]([gst][CRT]|ge|sy|sp)Matrix")
_WANTED = 'R object of class "nb", "listw" or "inla.graph", no adjacency matrix or edge list, and no sf or sp polygons'


def read_r(path: Path, name: str | None) -> Any:
    """The ``Links`` or the map that is called ``name``, or else the file's only one."""
    objects = read_r_objects(path)
    with reading(path, "an R graph"):
        sure = {name, ""}
        fitting = [key for key, value in objects.items() if is_map(value) or _is_graph(value, path, key in sure)]
        value = choose(objects, fitting, name, _WANTED)
        return to_map(value, path) if is_map(value) else _links(value, path)


def holds_graph(path: Path, name: str) -> bool:
    """Whether the object called ``name`` is there, and is no map."""
    value = read_r_objects(path).get(name)
    return value is not None and not is_map(value)


def _is_graph(value: RValue, path: Path, sure: bool) -> bool:
    """Unless it is ``sure`` to be meant, a data frame must look like a graph: the table of counts is one too."""
    if {"nb", "inla.graph"}.intersection(value.classes) or (value["num"] and value["adj"]):
        return True
    if "data.frame" in value.classes:
        names = [key for key, _ in value.items()]
        if edge_columns(names):
            return sure or len(names) <= 3
        if not names or not 0 <= len(names) - len(value[names[0]].strings() or value[names[0]].numbers()) <= 2:
            return False
        links = None
        try:
            links = _from_frame(value, path)
        except InputError:
            if sure:
                raise
        return links is not None and (sure or len(set(links.adjacency.diagonal())) == 1)
    shape = (value.attribute("Dim") or value.attribute("dim")).numbers()
    numeric = any(map(_MATRIX.fullmatch, value.classes)) or value.numbers().size > 0
    return numeric and len(shape) == 2 and (sure or shape[0] == shape[1])


def _links(value: RValue, path: Path) -> Links | None:
    if "listw" in value.classes:
        return from_nb(value["neighbours"], np.concatenate([entry.numbers() for _, entry in value["weights"].items()]))
    if "nb" in value.classes:
        return from_nb(value)
    if "inla.graph" in value.classes:
        counts = value["nnbs"].numbers().astype(int)
        lists = [entry.numbers()[:count] for (_, entry), count in zip(value["nbs"].items(), counts, strict=False)]
        return from_winbugs(counts, np.concatenate([[], *lists]), None)
    if "data.frame" in value.classes:
        return _from_frame(value, path)
    if value["adj"]:
        weights = value["weights"].numbers() if value["weights"] else None
        return from_winbugs(value["num"].numbers().astype(int), value["adj"].numbers(), weights)
    shape = (value.attribute("Dim") or value.attribute("dim")).numbers().astype(int)
    if shape[0] != shape[1]:
        raise InputError(f"the adjacency matrix must be square, but it is {shape[0]:,} by {shape[1]:,}.")
    check_size(shape[0])
    names = [entry.strings() for _, entry in (value.attribute("Dimnames") or value.attribute("dimnames")).items()]
    matrix = sparse_matrix(value)
    return named_matrix(matrix, *(names or [[], []]))


def from_nb(nb: RValue, weights: np.ndarray | None = None) -> Links:
    """An island's only neighbour is 0, and ``region.id`` gives the ids."""
    lists = [item.numbers() for _, item in nb.items()]
    check_size(len(lists))
    if any(not len(others) or (others % 1 != 0).any() for others in lists):
        raise InputError("its nb object should hold a vector of whole numbers for each area.")
    lists = [others[others != 0] for others in lists]
    rows = np.repeat(np.arange(len(lists)), [len(others) for others in lists])
    links = from_entries(len(lists), rows, np.concatenate(lists) - 1, weights)
    return Links(links.adjacency, nb.attribute("region.id").vector())


def _from_frame(value: RValue, path: Path) -> Links | None:
    frame = to_frame(value, path)
    if edge_columns(frame.columns):
        return from_edge_table(Table.from_frame(frame, str(path)))
    cells = [["", *frame.columns], *(list(map(as_label, row)) for row in frame.itertuples())]
    return read_cells(cells if value.attribute("row.names").strings() else [row[1:] for row in cells])
