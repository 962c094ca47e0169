"""Neighbours from polygons."""

from collections.abc import Sequence

import numpy as np
import shapely

from mbym_jax.errors import InputError, check_choice, first_few


def touching_pairs(shapes: np.ndarray, ids: Sequence[str], contiguity: str, snap: float) -> np.ndarray:
    """Positions ``(2, pair)`` of the polygons that are neighbours, each pair once."""
    check_choice("contiguity", contiguity, ("queen", "rook"))
    if not 0 <= snap < np.inf:
        raise InputError(f"snap = {snap} must be a distance of 0 or more, in the map's units.")
    _check_polygons(shapes, ids)
    shapes = shapely.make_valid(shapes)
    tree = shapely.STRtree(shapes)
    pairs = tree.query(shapes, "dwithin", distance=snap) if snap else tree.query(shapes, "intersects")
    pairs = pairs[:, pairs[0] < pairs[1]]
    if contiguity == "rook":
        reach = shapely.buffer(shapes, snap) if snap else shapes
        border = shapely.intersection(shapely.boundary(shapes[pairs[0]]), reach[pairs[1]])
        # Around a mere corner, the reach still covers a few times snap of the other border.
        pairs = pairs[:, shapely.length(border) > 4 * snap]
    return pairs


def _check_polygons(shapes: np.ndarray, ids: Sequence[str]) -> None:
    empty = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    if empty.any():
        raise InputError(f"area {first_few(np.asarray(ids)[empty])} has no geometry. Mend it or take it off the map.")
    flat = shapely.get_dimensions(shapes) < 2
    if flat.any():
        raise InputError(
            f"area {first_few(np.asarray(ids)[flat])} is a {shapes[flat][0].geom_type}, not a polygon. "
            "Neighbours come from shared borders: use polygons or a graph file."
        )
