"""The table of areas with its polygons, for GeoPandas and QGIS."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError
from mbym_jax.files import drafting, refuse_to_replace
from mbym_jax.results.result import DIAGNOSTICS, Result


def area_table(result: Result, diagnostics: bool) -> pd.DataFrame:
    """A copy of the table of areas, as a GeoDataFrame when the graph has geometry."""
    result.explain()
    graph, table = result.dataset.graph, result.areas.drop(columns=[] if diagnostics else DIAGNOSTICS).copy()
    if graph.geometry is None:
        return table
    import geopandas

    shapes = graph.geometry.iloc[np.arange(len(table)) % graph.n].reset_index(drop=True)
    return geopandas.GeoDataFrame(table, geometry=shapes)


def write_geopackage(result: Result, path: Path, overwrite: bool) -> None:
    """One layer for each outcome."""
    if result.dataset.graph.geometry is None:
        raise InputError("the fit has no polygons to export. Use a map as the graph, or set geometry.")
    if path.suffix.lower() != ".gpkg":
        raise InputError(f"{path}: the name of a GeoPackage ends in .gpkg.")
    refuse_to_replace(path, overwrite)
    with drafting(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        for number, (outcome, layer) in enumerate(area_table(result, False).groupby("outcome", sort=False), 1):
            # Layer names are SQL names: the number keeps them distinct and allowed, whatever the outcome is called.
            name = f"outcome{number}_" + re.sub(r"\W+", "_", str(outcome))
            layer.to_file(draft, layer=name, driver="GPKG", index=False)
