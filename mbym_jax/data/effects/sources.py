"""The second maps and the matrices that a formula names."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mbym_jax.data.areas.ids import locate
from mbym_jax.data.areas.joining import describe_components, read_areas
from mbym_jax.data.effects.calls import Call, Source
from mbym_jax.data.graph_files.matrices import read_structure_matrix
from mbym_jax.data.tables.table import Table
from mbym_jax.distributions.constrained import constraint_matrix
from mbym_jax.distributions.field import symmetric
from mbym_jax.errors import InputError, naming, nearest
from mbym_jax.graph import Graph
from mbym_jax.graph.graph import square_matrix
from mbym_jax.settings import GraphSettings, Settings


def _found(source: Source, settings: Settings) -> Any:
    objects = settings.data.objects or {}
    if source.name in objects:
        return objects[source.name]
    if not source.quoted:
        raise InputError(
            f'"{source.name}" is not among objects{nearest(source.name, objects)}. Put a file\'s path in quotes, or '
            f'pass objects={{"{source.name}": ...}}.'
        )
    return Path(os.path.expanduser(source.name))


def read_matrix(call: Call, settings: Settings) -> sparse.csr_array:
    """``C``, made exactly symmetric. Whether it must be definite is up to its structure."""
    found = _found(call.given["C"], settings)
    if not isinstance(found, str | Path):
        return symmetric(square_matrix(found, "C"))
    with naming(found):
        return symmetric(square_matrix(read_structure_matrix(found), "C"))


def read_constraints(call: Call, settings: Settings, levels: int) -> sparse.csr_array | None:
    """The matrix of ``constraints=``, if there is one."""
    if "constraints" not in call.given:
        return None
    found = _found(call.given["constraints"], settings)
    return constraint_matrix(read_structure_matrix(found) if isinstance(found, str | Path) else found, levels)


def read_second_map(
    call: Call, column: str, table: Table, settings: Settings, first: Graph | None
) -> tuple[Graph, np.ndarray]:
    """The graph of ``graph=``, and each row's position in it.

    ``first`` is the dataset's graph if ``column`` holds its areas. The same areas are then put in the same order.
    """
    own = GraphSettings() if first is None else replace(settings.graph, geometry=None, layer=None, rows=None)
    own = replace(own, file=_found(call.given["graph"], settings), id=call.given.get("id", own.id))
    own = replace(own, layer=call.given.get("layer"))
    graph, rows = read_areas(table, replace(settings, data=replace(settings.data, area=column), graph=own), None)
    describe_components(graph)
    if first is None or graph.n != first.n:
        return graph, rows
    order = locate(first.ids, graph.ids)
    if sorted(order) != list(range(graph.n)):
        return graph, rows
    graph = Graph(graph.adjacency[order][:, order], first.ids, first.geometry)
    return first if graph.digest == first.digest else graph, np.argsort(order)[rows]
