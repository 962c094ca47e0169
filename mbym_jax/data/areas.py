"""From the settings of ``[graph]`` to a graph that is joined to the table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mbym_jax.data.graph_files import POLYGON_FORMATS, read_graph
from mbym_jax.data.ids import join, with_geometry
from mbym_jax.data.maps import read_map
from mbym_jax.data.table import Table
from mbym_jax.data.text import format_of
from mbym_jax.distributions.field import generic_field
from mbym_jax.errors import InputError, first_few, naming, notice
from mbym_jax.graph import Graph
from mbym_jax.graph.islands import link_islands


def read_areas(table: Table, config: Mapping[str, Any], structure: Any) -> tuple[Graph, np.ndarray]:
    """The graph, and each row's position in it. ``structure`` is generic2's ``C``, which can stand for the graph."""
    source = config["file"]
    if source is None and structure is not None:
        pattern = abs(generic_field(structure, False).structure).sign()
        graph = Graph(pattern - sparse.diags_array(pattern.diagonal()))
    else:
        graph = _graph_from(source, config)
    graph, areas = join(table, config["area"], graph, config["order"], _name(source, "the graph"))
    if config["geometry"] is not None:
        polygons = _graph_from(config["geometry"], config, polygons=True)
        graph = with_geometry(graph, polygons, _name(config["geometry"], "the geometry"))
    if config["link_islands"]:
        graph = link_islands(graph)
    if len(graph.component_sizes) > 1:
        islands = f", of which {len(graph.islands)} are islands ({first_few(graph.islands)})" if graph.islands else ""
        notice(f"The graph has {len(graph.component_sizes)} components{islands}.")
    return graph, areas


def _name(source: Any, otherwise: str) -> str:
    return str(source) if isinstance(source, str | Path) else otherwise


def _graph_from(source: Any, config: Mapping[str, Any], polygons: bool = False) -> Graph:
    column = config["id"] or config["area"]
    # With a separate geometry, the options for neighbours are the graph's.
    options = {} if polygons else {key: config[key] for key in ("contiguity", "snap")}
    layer = config["layer"] if polygons or config["geometry"] is None else None
    if isinstance(source, Graph):
        graph = source
        if config["snap"] or config["contiguity"] != "queen":
            raise InputError("snap and contiguity are for polygons. Pass them to Graph.from_geodataframe.")
    elif isinstance(source, str | Path) and format_of(Path(source)) not in POLYGON_FORMATS:
        graph = read_graph(source, layer=layer, **options)
    elif isinstance(source, str | Path) or hasattr(source, "geometry"):
        with naming(_name(source, "the map")):
            frame = read_map(source, layer) if isinstance(source, str | Path) else source
            # A join by position needs no ids, but they are checked if the map has them.
            if config["order"] == "rows" and not (polygons or config["id"] or column in frame.columns):
                frame, column = frame.reset_index(drop=True), None
            graph = Graph.from_geodataframe(frame, column, **options)
    elif source is None:
        raise InputError("the graph is missing. In a config file it is the key file, under [graph].")
    else:
        raise InputError(
            f"the graph must be a Graph, a GeoDataFrame or a file's path, not {type(source).__name__}. "
            "For a matrix, use Graph.from_adjacency."
        )
    if polygons and graph.geometry is None:
        raise InputError(f"{_name(source, 'geometry')} holds no polygons.")
    return graph
