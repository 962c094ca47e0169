"""Read and write graphs in the formats of other spatial software."""

from collections.abc import Callable
from pathlib import Path

from mbym_jax.data.graph_files import inla, matrices, neighbour_lists, weights
from mbym_jax.data.maps import MAP_FORMATS, read_map
from mbym_jax.data.r_files import R_FORMATS
from mbym_jax.data.text import decode, existing_file, format_of, read_bytes
from mbym_jax.errors import InputError, naming
from mbym_jax.graph import Graph

POLYGON_FORMATS = (*MAP_FORMATS, ".parquet")
_READERS: dict[str, Callable[[Path], Graph]] = {
    ".gal": weights.read_gal,
    ".gwt": weights.read_gwt,
    ".csv": matrices.read_csv,
    ".tsv": matrices.read_csv,
    ".mtx": matrices.read_matrix_market,
    ".npz": matrices.read_npz,
}
WRITERS: dict[str, Callable[[Graph], bytes]] = {
    ".graph": inla.write,
    ".adj": inla.write,
    ".gal": weights.write_gal,
    ".gwt": weights.write_gwt,
    ".bugs": neighbour_lists.write_winbugs,
    ".csv": matrices.write_edge_list,
    ".mtx": matrices.write_matrix_market,
    ".npz": matrices.write_npz,
}


def read_graph(
    path: str | Path,
    id: str | None = None,
    *,
    layer: str | None = None,
    contiguity: str = "queen",
    snap: float = 0.0,
) -> Graph:
    """A graph from polygons or from a graph file.

    The suffix tells the format. Any suffix that is not known means INLA's format, or WinBUGS's.

    Parameters
    ----------
    id, contiguity, snap
        For polygons, as in ``Graph.from_geodataframe``.
    layer
        Which layer of a map, or which object of an R file.
    """
    path = existing_file(path)
    kind = format_of(path)
    with naming(path):
        if kind in POLYGON_FORMATS:
            frame = read_map(path, layer)
            if id is None:
                frame.index = range(1, len(frame) + 1)
            return Graph.from_geodataframe(frame, id, contiguity=contiguity, snap=snap)
        if snap or contiguity != "queen":
            raise InputError("snap and contiguity are for polygons, and this is a graph file.")
        if kind in R_FORMATS:
            return neighbour_lists.read_nb(path, layer)
        if kind in _READERS:
            return _READERS[kind](path)
        raw = read_bytes(path)
        if inla.is_binary(raw):
            return inla.read_binary(raw)
        text = decode(raw, path)
        return neighbour_lists.read_winbugs(text) if neighbour_lists.is_winbugs(text) else inla.read(text)


def graph_file_contents(graph: Graph, path: Path) -> bytes:
    """``graph`` in the format that the suffix of ``path`` names."""
    kind = path.suffix.lower()
    if kind not in WRITERS:
        raise InputError(f"{path}: graphs are written as {', '.join(WRITERS)}. Use one of those suffixes.")
    with naming(path):
        return WRITERS[kind](graph)
