"""Formats of maps and graphs that are known and not read, so that they can be named."""

from pathlib import Path

from mbym_jax.data.files.text import format_of
from mbym_jax.errors import InputError

_MAP = "Save the polygons as a GeoPackage, with QGIS, ogr2ogr or sf::st_write."
_GRAPH = "Save the graph as a GAL file or as an edge list in a CSV file, or give the polygons."
_FORMATS = (
    (".gml .xml", "a GML or other XML file", _MAP),
    (".tab .map .mid", "a MapInfo file", _MAP),
    (".mdb .accdb .sqlite .db .gdbtable", "a database", _MAP),
    (".e00 .adf", "an ArcInfo coverage", _MAP),
    (".dxf .dwg .dgn", "a CAD drawing", _MAP),
    (".osm .pbf .mbtiles .pmtiles .mvt", "OpenStreetMap data or map tiles", _MAP),
    (".gpx .wkt .wkb .bna .gmt .feather .arrow", "a map in a format that is not read", _MAP),
    (".qgs .qgz .mxd .aprx .lyr .lyrx .gda", "a GIS project or layer file", _MAP),
    (".svg .png .jpg .jpeg .tif .tiff .pdf .nc", "a picture or a raster", "Give polygons or a graph file."),
    (".shx .prj .cpg .sbn .sbx .qix", "a part of a Shapefile", "Give the .shp file."),
    (".dbf", "a dBase table", "If it belongs to a Shapefile, give the .shp file. " + _GRAPH),
    (".swm", "an ArcGIS spatial weights matrix", _GRAPH),
    (".mat", "a MATLAB file", _GRAPH),
    (".dta .spmat .stswm", "a Stata file", _GRAPH),
    (".sav .sas7bdat", "an SPSS or SAS table", _GRAPH),
    (".xls .xlsb .ods .wk1 .numbers", "a spreadsheet", "Save it as .xlsx or .csv."),
    (".graphml .gexf .net .dot .gv", "a network file", _GRAPH),
    (".pkl .pickle .npy .h5", "a Python or HDF5 file", _GRAPH),
    (".qs .qs2 .fst", "an R file that is not from saveRDS() or save()", "Save it with saveRDS()."),
    (".7z .rar .tar .tgz .bz2 .xz", "an archive", "Unpack it."),
    (".odc", "a WinBUGS document", "Save its list(num = ..., adj = ...) as plain text."),
)
_STARTS = (
    (b"<", "an XML or HTML file", "If it is KML, end its name in .kml. " + _MAP),
    (b"{", "a JSON file", "If it is GeoJSON or TopoJSON, end its name in .json."),
    (b"SQLite format", "a database", "If it is a GeoPackage, end its name in .gpkg."),
    (b"PK\x03\x04", "an archive", "If it holds a map, end its name in .zip."),
    (b"RDX", "an R workspace", "End its name in .RData."),
    (b"X\n\0\0\0", "an R object", "End its name in .rds."),
    (b"%%MatrixMarket", "a Matrix Market file", "End its name in .mtx."),
    (b"map:", "a GeoBUGS map", "Export its adjacency as list(num = ..., adj = ...)."),
)


def refuse_known_format(path: Path, raw: bytes) -> None:
    """Name the format of a file that was not understood, if its suffix or its first bytes tell it."""
    for suffixes, name, mend in _FORMATS:
        if format_of(path) in suffixes.split():
            raise InputError(f"it is {name} ({format_of(path)}), which is not read as a map or a graph. {mend}")
    for start, name, mend in _STARTS:
        if raw[:200].removeprefix(b"\xef\xbb\xbf").lstrip().startswith(start):
            raise InputError(f"it is {name}, which is not read under this name. {mend}")
