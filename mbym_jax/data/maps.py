"""Read polygons."""

import warnings
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from mbym_jax.data.text import existing_file, format_of
from mbym_jax.errors import InputError, first_few, nearest, reading

MAP_FORMATS = (".gpkg", ".shp", ".zip", ".geojson", ".json", ".fgb")


def read_map(path: str | Path, layer: str | None = None) -> Any:
    """One layer of a GeoPackage, Shapefile (perhaps zipped), GeoJSON or GeoParquet file."""
    import geopandas

    path = existing_file(path)
    with reading(path, "a map"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's remarks on files that it reads well
        if format_of(path) == ".parquet":
            return geopandas.read_parquet(path)
        if format_of(path) == ".shp" and not any(path.with_suffix(end).exists() for end in (".dbf", ".DBF")):
            raise InputError(f"{path} has no .dbf file beside it. A Shapefile needs its .dbf and .shx files.")
        layers = _layers(path)
        if layer is None and len(layers) > 1:
            raise InputError(f"{path} has several layers: {first_few(layers)}. Set layer (or sheet) to one.")
        if layer is not None and layer not in layers:
            raise InputError(f'{path} has no layer "{layer}"{nearest(layer, layers)}. It has {first_few(layers)}.')
        layer = layer or next(iter(layers))
        return geopandas.read_file(layers[layer], layer=layer)


def _layers(path: Path) -> dict[str, str]:
    """Each layer's name, with the source that holds it."""
    import pyogrio

    sources = [str(path.resolve())]
    if format_of(path) == ".zip":
        with ZipFile(path) as archive:
            members = [name for name in archive.namelist() if not Path(name).name.startswith("._")]
        sources = [f"/vsizip/{sources[0]}/{name}" for name in members if format_of(Path(name)) in MAP_FORMATS]
        if not sources:
            raise InputError(f"{path} holds no Shapefile or other map.")
    found = [(name, kind, source) for source in sources for name, kind in pyogrio.list_layers(source)]
    # QGIS keeps its styles in a layer without geometry.
    return {name: source for name, _, source in [entry for entry in found if entry[1]] or found}
