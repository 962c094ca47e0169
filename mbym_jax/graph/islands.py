"""Islands, and borders that all but touch."""

import numpy as np
import shapely
from scipy import sparse

from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.graph.graph import Graph


def plane_shapes(graph: Graph) -> np.ndarray:
    """Shapes in which distances can be compared. A degree of longitude shrinks with latitude."""
    shapes = shapely.make_valid(graph.geometry.to_numpy())
    if graph.geometry.crs is None or not graph.geometry.crs.is_geographic:
        return shapes
    latitude = np.radians(graph.geometry.total_bounds[[1, 3]].mean())
    return shapely.transform(shapes, lambda points: points * [np.cos(latitude), 1])


def link_islands(graph: Graph) -> Graph:
    """``graph``, with each island made a neighbour of the area whose border is nearest."""
    if not graph.islands or graph.n == 1:
        return graph
    if graph.geometry is None:
        raise InputError(
            "link_islands needs polygons to find the nearest area. Set geometry, or use a map as the graph."
        )
    shapes, islands = plane_shapes(graph), np.flatnonzero(graph.is_island)
    which, nearest = shapely.STRtree(shapes).query_nearest(shapes[islands], exclusive=True, all_matches=False)
    links = sparse.csr_array((np.ones(len(which)), (islands[which], nearest)), shape=graph.adjacency.shape)
    pairs = (f"{graph.ids[one]} - {graph.ids[other]}" for one, other in zip(islands[which], nearest, strict=True))
    notice(f"Islands were linked to their nearest areas: {first_few(pairs)}.")
    return Graph(graph.adjacency + ((links + links.T) > 0), graph.ids, graph.geometry)


def near_misses(graph: Graph) -> list[tuple[str, str, float]]:
    """Pairs that are not neighbours although their gap is under a thousandth of a typical area's width.

    Closest first, with the gap in the map's units.
    """
    shapes = shapely.make_valid(graph.geometry.to_numpy())
    reach = 1e-3 * np.sqrt(np.median(shapely.area(shapes)))
    one, other = shapely.STRtree(shapes).query(shapes, "dwithin", distance=reach)
    one, other = one[one < other], other[one < other]
    if not len(one):
        return []
    apart = graph.adjacency[one, other] == 0
    gaps = shapely.distance(shapes[one[apart]], shapes[other[apart]])
    found = zip(one[apart], other[apart], gaps, strict=True)
    return sorted(((graph.ids[a], graph.ids[b], float(gap)) for a, b, gap in found), key=lambda miss: miss[2])
