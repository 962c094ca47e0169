"""Polygons from the objects of R's packages sf and sp."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import shapely

from mbym_jax.data.files.r_objects import RValue, to_frame
from mbym_jax.errors import InputError, first_few, nearest, notice, reading

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def _shapes_of(value: RValue) -> RValue:
    """The sfc that an object is or holds."""
    if "data.frame" not in value.classes:
        return value if "sfc" in value.classes else RValue()
    columns = {name: column for name, column in value.items() if "sfc" in column.classes}
    return columns.get("".join(value.attribute("sf_column").strings()), next(iter(columns.values()), RValue()))


def is_map(value: RValue) -> bool:
    """Whether an object holds polygons."""
    other = {"sfc_POINT", "sfc_MULTIPOINT", "sfc_LINESTRING", "sfc_MULTILINESTRING"}
    shapes = _shapes_of(value)
    return bool(value.attribute("polygons") or (shapes and not other.intersection(shapes.classes)))


def choose(objects: dict[str, RValue], fitting: list[str], name: str | None, wanted: str) -> RValue:
    """The object called ``name``, or else the only one of the ``fitting``."""
    if not fitting:
        found = [f"{key} ({', '.join(value.classes) or 'no class'})".strip() for key, value in objects.items()]
        raise InputError(f"it holds no {wanted}. It holds {first_few(found) or 'nothing'}.")
    if name is not None and name not in fitting:
        mend = "It holds one object without a name: leave layer out" if fitting == [""] else ""
        raise InputError(
            f'it has no graph or map called "{name}"{nearest(name, fitting)}. '
            f"{mend or 'Set layer to one of ' + first_few(fitting, 10)}."
        )
    if name is None and len(fitting) > 1:
        plain = [key for key in fitting if "nb" in objects[key].classes and "listw" not in objects[key].classes]
        if len(plain) != 1:
            raise InputError(f"it holds several objects that would do: {first_few(fitting, 10)}. Set layer to one.")
        notice(f'Of the R objects {first_few(fitting, 10)}, the nb "{plain[0]}" is the graph. Set layer for another.')
        return objects[plain[0]]
    return objects[fitting[0] if name is None else name]


def to_map(value: RValue, source: Path) -> "GeoDataFrame":
    """A GeoDataFrame, indexed by the row names or sp's IDs if there are any."""
    import geopandas

    with reading(source, "R polygons"):
        if column := _shapes_of(value):
            shapes, labels = (
                [_simple_feature(shape) for _, shape in column.items()],
                column.attribute("names").strings(),
            )
            data = value if "data.frame" in value.classes else RValue()
            labels = data.attribute("row.names").strings() if data else labels
            systems = [column.attribute("crs")[key] for key in ("wkt", "input", "proj4string")]
        else:
            areas = [area for _, area in value.attribute("polygons").items()]
            shapes, labels = list(map(_sp_polygons, areas)), [area.attribute("ID").strings()[0] for area in areas]
            data = value.attribute("data")
            systems = [value.attribute("proj4string").attribute(key) for key in ("comment", "projargs")]
        plain = to_frame(data, source) if data else pd.DataFrame()
        frame = geopandas.GeoDataFrame(plain.reset_index(drop=True).reindex(range(len(shapes))), geometry=shapes)
        frame.index = labels or range(1, len(shapes) + 1)
    for text in filter(None, (text for system in systems for text in system.strings())):
        with suppress(RuntimeError):  # a system that PROJ no longer knows: neighbours need none
            return frame.set_crs(text)
    return frame


def _simple_feature(shape: RValue) -> shapely.Geometry:
    parts = [part for _, part in shape.items()]
    if "POLYGON" in shape.classes:
        return _polygon(shape)
    if "MULTIPOLYGON" in shape.classes:
        return shapely.MultiPolygon([_polygon(part) for part in parts])
    if "GEOMETRYCOLLECTION" in shape.classes:
        return shapely.MultiPolygon(list(shapely.get_parts([_simple_feature(part) for part in parts] or None)))
    if {"CURVEPOLYGON", "MULTISURFACE"}.intersection(shape.classes):
        raise InputError('its polygons are curved. Save them after st_cast(x, "MULTIPOLYGON").')
    return shapely.Polygon()


def _polygon(rings: RValue) -> shapely.Polygon:
    points = [ring.numbers()[:, :2] for _, ring in rings.items()]
    return shapely.Polygon(points[0], points[1:]) if points else shapely.Polygon()


def _sp_polygons(area: RValue) -> shapely.Geometry:
    """sp lists an area's rings side by side, so each hole goes to the smallest shell around it."""
    rings = [
        (shapely.Polygon(ring.attribute("coords").numbers()[:, :2]), ring.attribute("hole").numbers().any())
        for _, ring in area.attribute("Polygons").items()
    ]
    shells: list[tuple[shapely.Polygon, list[shapely.LinearRing]]] = []
    for ring, is_hole in sorted(rings, key=lambda entry: (-entry[0].area, entry[1])):
        around = [holes for shell, holes in shells if is_hole and shell.intersects(ring.representative_point())]
        if around:
            around[-1].append(ring.exterior)
        else:
            shells.append((ring, []))
    return shapely.MultiPolygon([shapely.Polygon(shell.exterior, holes) for shell, holes in shells])
