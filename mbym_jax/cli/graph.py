"""``mbym graph``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mbym_jax.data.files.spreadsheet import csv_text
from mbym_jax.data.graph_files import graph_file_contents, read_graph
from mbym_jax.errors import InputError, counted, first_few
from mbym_jax.files import refuse_to_replace, write_atomically
from mbym_jax.graph import Graph
from mbym_jax.graph.islands import closing_snap, link_islands, near_misses
from mbym_jax.graph.weights import describe_weights

NUMBERED_FORMATS = (".graph", ".adj", ".bugs", ".mtx")


def describe(graph: Graph, contiguity: str = "queen") -> Iterator[str]:
    """Lines on size, degrees, components, islands and near misses."""
    degree = np.diff(graph.adjacency.indptr)
    weights = describe_weights(graph)
    yield f"{counted(graph.n, 'area')} and {counted(graph.n_edges, 'edge')}" + (f" with {weights}" if weights else "")
    if weights:
        yield "  --no-weights gives each pair the weight 1."
    busiest = graph.ids[degree.argmax()]
    yield f'Neighbours: from {degree.min()} to {degree.max()} (area "{busiest}"), mean {degree.mean():.2f}'
    yield f"Components: {len(graph.component_sizes):,}"
    linked = [at for at in np.argsort(-graph.component_sizes, kind="stable") if graph.component_sizes[at] > 1]
    for at in linked[:20]:
        first = graph.ids[int(np.argmax(graph.component == at))]
        yield f'  {graph.component_sizes[at]:,} areas, with "{first}": scale factor {graph.scale_factors[at]:.7f}'
    if len(linked) > 20:
        yield f"  and {len(linked) - 20:,} smaller ones"
    yield f"Islands: {len(graph.islands):,}" + (f" ({first_few(graph.islands, 10)})" if graph.islands else "")
    if graph.geometry is not None:
        misses = near_misses(graph, contiguity)
        yield f"Near misses (not neighbours, but all but touching): {len(misses):,}"
        yield from (f'  "{one}" and "{other}" are {gap:.3g} apart' for one, other, gap in misses[:10])
        if misses:
            yield f"  A snap of {closing_snap(misses[-1][2]):g}, in the map's units, would make them all neighbours."


def run(arguments: Namespace) -> int:
    """Describe the graph, and write the files that were asked for."""
    options = {key: getattr(arguments, key) for key in ("layer", "contiguity", "snap")}
    graph = read_graph(arguments.file, arguments.id, weights=not arguments.no_weights, **options)
    if arguments.link_islands:
        graph = link_islands(graph)

    files: dict[Path, bytes] = {}
    if out := arguments.out:
        files[out] = graph_file_contents(graph, out)
        if out.suffix.lower() in NUMBERED_FORMATS and graph.ids != tuple(map(str, range(1, graph.n + 1))):
            nodes = pd.DataFrame({"node": range(1, graph.n + 1), "area": graph.ids})
            files[out.with_suffix(".ids.csv")] = csv_text(nodes).encode()
    if arguments.plot:
        if arguments.plot.suffix.lower() != ".png" or graph.geometry is None:
            raise InputError(f"--plot {arguments.plot} needs a name that ends in .png, and a map as FILE.")
        from mbym_jax.report.figures import png
        from mbym_jax.report.maps import graph_map

        files[arguments.plot] = png(graph_map(graph))
    for path in files:
        refuse_to_replace(path, arguments.overwrite)

    print(*describe(graph, arguments.contiguity), sep="\n")
    for path, contents in files.items():
        write_atomically(path, contents)
        print(f"Wrote {path}.")
    return 0
