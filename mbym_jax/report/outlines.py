"""The areas as SVG paths: fine enough to zoom in on the small ones, and coarse enough for a browser."""

from typing import NamedTuple

import numpy as np
import shapely

# Points lie on a grid. The map's longer side has between so many steps, and a small area is so many steps wide.
FEWEST_STEPS, MOST_STEPS, STEPS_IN_A_SMALL_AREA = 2000, 1_000_000, 200
MAX_POINTS = 250_000


class Outlines(NamedTuple):
    """Shapes in whole steps of a grid, whose y runs downwards.

    Attributes
    ----------
    size
        The width and the height of the map.
    paths
        The SVG path of each area. Its holes need the even-odd rule.
    anchors : (area, 2)
        A point inside each area.
    typical
        The width of the median area.
    """

    size: list[int]
    paths: list[str]
    anchors: np.ndarray
    typical: float


def outlines_of(shapes: np.ndarray) -> Outlines:
    """Of shapes in a plane. Neighbours' borders part by about one step at most."""
    left, bottom, right, top = shapely.total_bounds(shapes)
    extent, widths = max(right - left, top - bottom), np.sqrt(np.nan_to_num(shapely.area(shapes)))
    step = np.clip(np.quantile(widths, 0.05) / STEPS_IN_A_SMALL_AREA, extent / MOST_STEPS, extent / FEWEST_STEPS)
    simple = shapely.simplify(shapes, step)
    while shapely.get_num_coordinates(simple).sum() > MAX_POINTS and step < extent / FEWEST_STEPS:
        step *= 2
        simple = shapely.simplify(shapes, step)

    def on_grid(points: np.ndarray) -> np.ndarray:
        return np.round((points - [left, top]) / [step, -step]).astype(int)

    # Mending a shape can make it a collection that holds a multipolygon.
    members, area = shapely.get_parts(simple, return_index=True)
    polygons, member = shapely.get_parts(members, return_index=True)
    rings, polygon = shapely.get_rings(polygons, return_index=True)
    points = np.split(on_grid(shapely.get_coordinates(rings)), np.cumsum(shapely.get_num_coordinates(rings)))
    paths = [""] * len(shapes)
    for at, ring in zip(area[member[polygon]], points[:-1], strict=True):
        paths[at] += _path(ring)

    inside, has_shape = shapely.get_coordinates(shapely.point_on_surface(shapes), return_index=True)
    anchors = np.zeros((len(shapes), 2), dtype=int)
    anchors[has_shape] = on_grid(inside)
    return Outlines(on_grid(np.array([right, bottom])).tolist(), paths, anchors, float(np.median(widths) / step))


def _path(ring: np.ndarray) -> str:
    moves = np.diff(ring[:-1], axis=0)
    line = " ".join(map(str, moves[moves.any(axis=1)].ravel().tolist())).replace(" -", "-")
    return f"M{ring[0, 0]} {ring[0, 1]}l{line or '0 0'}z"
