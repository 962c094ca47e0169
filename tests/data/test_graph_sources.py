"""Matrices, R objects, maps and weights, as other programs write them."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb

from samples import ROOT, mbym, squares

R_MAPS = ROOT / "tests" / "fixtures" / "r_maps"
PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
NUMBERS, CODES = "1 2 3 4", "07 03 11 20"
ROWS = ["0,1,0,0", "1,0,1,0", "0,1,0,0", "0,0,0,0"]


def matrix(header=None, names=None, mark=",", rows=ROWS):
    lines = [f"{name},{row}" for name, row in zip(names.split(), rows, strict=True)] if names else rows
    return "\n".join([header] * bool(header) + lines).replace(",", mark) + "\n"


def read(tmp_path, name, text, *arguments, **options):
    (tmp_path / name).write_text(text)
    return mb.read_graph(tmp_path / name, *arguments, **options)


def edges(graph):
    return [(int(one), int(other)) for one, other in np.argwhere(np.triu(graph.adjacency.toarray()))]


@pytest.mark.parametrize(
    ("name", "text", "ids"),
    [
        ("W.csv", matrix(), NUMBERS),
        ("W.txt", matrix(mark="  "), NUMBERS),
        ("W.adj", matrix(mark=" ").replace("1", "1.000000e+00"), NUMBERS),
        ("W.csv", matrix(",07,03,11,20", CODES), CODES),
        ("W.csv", "Neighbours\n\n" + matrix("id,07,03,11,20", CODES, ";") + "Source: ours\n", CODES),
        ("W.txt", matrix('"07","03","11","20"', CODES, " "), CODES),
        ("W.tsv", matrix("07,03,11,20", None, "\t"), CODES),
        ("W.csv", matrix(None, CODES), CODES),
        ("W.csv", matrix("0,07,03,11,20", CODES), CODES),
        ("W.csv", matrix('"",X07,X03,X11,X20', CODES), CODES),
        ("W.csv", matrix("X07,X03,X11,X20"), CODES),
        ("W.csv", matrix(",X07,X03,X11,X20", NUMBERS), CODES),
        ("W.csv", matrix(",V1,V2,V3,V4", CODES), CODES),
        ("W.csv", matrix("V1,V2,V3,V4"), NUMBERS),
        ("W.csv", matrix(",0,1,2,3", "0 1 2 3"), "0 1 2 3"),
        ("W.csv", matrix(",V1,V2,V3,V4", "4 1 2 3"), "4 1 2 3"),
        ("W.csv", matrix(",X1,X2,X3,X4", "4 1 2 3"), "4 1 2 3"),
        ("W.csv", matrix(",code,07,03,11,20", "1,07 2,03 3,11 4,20"), CODES),
        ("W.csv", matrix(",d,c,b.b,a", "a b-b c d", rows=[row[::-1] for row in ROWS]), "a b-b c d"),
        ("W.csv", matrix(",h,i,j,k", "h i j k"), "h i j k"),
        ("W.csv", matrix().replace("0", "FALSE").replace("1", "TRUE"), NUMBERS),
        ("W.csv", matrix(mark=";").replace("1", "1,0"), NUMBERS),
        ("W.csv", matrix(",a,b,c,d", "a b c d").replace("0", ""), "a b c d"),
        ("W.csv", matrix(rows=["1,1,0,0", "1,1,1,0", "0,1,1,0", "0,0,0,1"]), NUMBERS),
        ("W.csv", matrix(rows=["NA,1,0,0", "1,NA,1,0", "0,1,NA,0", "0,0,0,NA"]), NUMBERS),
        ("W.csv", matrix(",a,b,c,d", "a b c d", rows=["0,,,", "1,0,,", "0,1,0,", "0,0,0,0"]), "a b c d"),
        (
            "W.txt",
            "     [,1] [,2] [,3] [,4]\n" + matrix(mark=" ", names="[1;] [2;] [3;] [4;]").replace(";", ","),
            NUMBERS,
        ),
        ("W.txt", "from,to\na,b\nb,c\nc,\nd,\n", "a b c d"),
        *(
            ("a.gal", f"{header}\na 1\nb\nb 2\na c\nc 1\nb\nd 0\n", "a b c d")
            for header in ("1 4 wards id", "0 4", "4 wards id", '0 4 "my wards" id', "0 4 2010 id", "# GeoDa\n4")
        ),
        ("a.gwt", "1 2 1\n2 1 1\n2 3 1\n3 2 1\n4 4 0\n", NUMBERS),
    ],
)
def test_layouts(tmp_path, name, text, ids):
    graph = read(tmp_path, name, text)
    assert graph.ids == tuple(ids.split())
    np.testing.assert_array_equal(graph.adjacency.toarray(), PATH)


def test_a_matrix_in_a_workbook(tmp_path):
    pd.DataFrame(PATH, CODES.split(), CODES.split()).to_excel(tmp_path / "W.xlsx")
    graph = mb.read_graph(tmp_path / "W.xlsx")
    assert (graph.ids, edges(graph)) == (tuple(CODES.split()), [(0, 1), (1, 2)])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("W.csv", matrix(rows=ROWS[:3]), "must be square"),
        ("W.csv", matrix(",a,b,c,d", "a b c", rows=ROWS[:3]), "must be square"),
        ("W.csv", matrix(",a,b,c,e", "a b c d"), 'column "e" has no row'),
        ("W.csv", matrix(",a,b,c,d", "a b c d").replace("c,0,1", "c,0,x"), 'row of "c" holds "x"'),
        ("W.csv", matrix(",a,b,c,d", "a b c d").replace("c,0,1,0,0", "c,0,1,0"), 'row of "c" has 3 values'),
        ("W.csv", matrix(rows=["0,1,0,0", "1,1,1,0", *ROWS[2:]]), '"2" is its own neighbour'),
        ("a.gml", "<?xml version='1.0'?>", "GML.*GeoPackage"),
        ("a.tab", "!table\n!version 300\n", "MapInfo"),
        ("a.swm", "ID;unknown\n\x04\0\0\0", "ArcGIS.*GAL"),
        ("a.txt", '{"type": "Topology"}', "JSON.*end its name in .json"),
    ],
)
def test_faults_and_unread_formats_are_named(tmp_path, name, text, message):
    with pytest.raises(mb.InputError, match=f"{name}.*{message}"):
        read(tmp_path, name, text)


def test_an_inla_graph_may_have_the_suffix_of_another_format(tmp_path):
    assert edges(read(tmp_path, "a.map", "2\n1 1 2\n2 1 1\n")) == [(0, 1)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("W.csv", matrix(rows=["0,1,0,0", "0.5,0,0.5,0", *ROWS[2:]])),
        ("a.csv", "from,to,weight\n1,2,1\n2,1,0.5\n2,3,0.5\n3,2,1\n4,,\n"),
        ("a.gwt", "4\n1 2 0\n2 1 0\n2 3 700\n3 2 701\n4 4 0\n"),
        ("a.bugs", "list(num = c(1, 2, 1, 0), adj = c(2, 1, 3, 2), weights = c(1, 0.5, 0.5, 1))"),
        ("a.mtx", "%%MatrixMarket matrix coordinate real general\n4 4 4\n1 2 3\n2 1 4\n2 3 5\n3 2 6"),
    ],
)
def test_weights_can_be_dropped(tmp_path, capsys, name, text):
    with pytest.raises(mb.InputError, match=r"not symmetric.*weights = false"):
        read(tmp_path, name, text)
    np.testing.assert_array_equal(read(tmp_path, name, text, weights=False).adjacency.toarray(), PATH)
    assert mbym("graph", tmp_path / name, "--no-weights") == 0
    assert "4 areas and 2 edges\n" in capsys.readouterr().out


def test_dropping_weights_does_not_mend_a_one_way_link(tmp_path):
    with pytest.raises(mb.InputError, match="both directions"):
        read(tmp_path, "a.gwt", "2\n1 2 5\n", weights=False)


R_CODES, R_EDGES = ("01", "02", "03", "04", "05"), [(0, 1), (0, 2), (2, 3)]


@pytest.mark.parametrize(
    "name",
    "dense named logical shuffled frame keyed dgC dsC lower dgT dgR ngC lsC dge dsy dsp looped nb listw standardised "  # noqa: SIM905
    "bugs inla edges".split(),
)
def test_graphs_in_r_files(name):
    graph = mb.read_graph(R_MAPS / "graphs.RData", layer=name, weights=name != "standardised")
    ids = tuple("12345") if name in ("bugs", "inla") else R_CODES
    assert sorted(graph.ids) == list(ids)
    assert sorted((graph.ids[a], graph.ids[b]) for a, b in edges(graph)) == [(ids[a], ids[b]) for a, b in R_EDGES]
    assert set(graph.adjacency.data) == {1}


@pytest.mark.parametrize(
    ("name", "column"), [("wards", "code"), ("named", None), ("shapes", None), ("spatial", "CODE"), ("bare", None)]
)
def test_polygons_in_r_files(name, column):
    graph = mb.read_graph(R_MAPS / "maps.RData", column, layer=name)
    assert (graph.ids, edges(graph)) == (tuple("12345") if name == "shapes" else R_CODES, R_EDGES)
    assert list(graph.geometry.area) == [8, 1, 2, 1, 1]
    assert graph.geometry.crs.to_epsg() == 32630


def test_choosing_in_a_workspace(caplog):
    assert mb.read_graph(R_MAPS / "matrix.RData").ids == R_CODES
    assert mb.read_graph(R_MAPS / "both.RData").geometry is None
    assert 'the nb "nb" is the graph' in caplog.text
    with pytest.raises(mb.InputError, match=r'several objects.*"bare". Set layer'):
        mb.read_graph(R_MAPS / "maps.RData")
    with pytest.raises(mb.InputError, match=r"row-standardised.*weights = false"):
        mb.read_graph(R_MAPS / "graphs.RData", layer="standardised")


def geojson(ids, **properties):
    features = squares(ids).__geo_interface__["features"]
    own = [{key: values[at] for key, values in properties.items()} for at in range(len(ids))]
    features = [one | {"id": label, "properties": held} for one, label, held in zip(features, ids, own, strict=True)]
    return json.dumps({"type": "FeatureCollection", "features": features})


def test_feature_ids(tmp_path):
    assert read(tmp_path, "a.json", geojson([37001000100, "07", -2]), "id").ids == ("37001000100", "07", "-2")
    with pytest.raises(mb.InputError, match='"7" is on the map more than once'):
        read(tmp_path, "a.json", geojson([7, 7, 5]), "id")
    assert read(tmp_path, "a.json", geojson([9, 4])[:-1] + ",}", "id").ids == ("9", "4")
    both = geojson([1, 2, 3], ID=[3, 1, 2])
    assert read(tmp_path, "a.json", both, "id").ids == ("3", "1", "2")
    assert read(tmp_path, "a.json", both, "feature_id").ids == ("1", "2", "3")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.geojson", geojson([9, 4]))
    (tmp_path / "a.geojson.gz").write_bytes(gzip.compress(geojson([9, 4]).encode()))
    assert [mb.read_graph(tmp_path / name, "id").ids for name in ("a.zip", "a.geojson.gz")] == [("9", "4")] * 2


def test_quantised_topojson_with_several_objects(tmp_path):
    arcs = [[[10, 0], [0, 10]], [[10, 10], [-10, 0], [0, -10], [10, 0]], [[10, 0], [10, 0], [0, 10], [-10, 0]]]
    wards = [{"type": "Polygon", "id": 8, "arcs": [[0, 1]]}, {"type": "Polygon", "id": "05", "arcs": [[2, -1]]}]
    objects = {"wards": wards, "borders": [{"type": "LineString", "arcs": [0]}]}

    def topology():
        parts = {name: {"type": "GeometryCollection", "geometries": own} for name, own in objects.items()}
        transform = {"scale": [0.1, 0.3], "translate": [-80, 35]}
        return json.dumps({"type": "Topology", "transform": transform, "arcs": arcs, "objects": parts})

    graph = read(tmp_path, "a.topojson", topology(), "id", contiguity="rook")
    assert (graph.ids, edges(graph)) == (("8", "05"), [(0, 1)])
    np.testing.assert_allclose(graph.geometry.total_bounds, [-80, 35, -78, 38])
    objects["town"] = [{"type": "Polygon", "id": "T", "arcs": [[1, 2]]}]
    with pytest.raises(mb.InputError, match="several layers"):
        read(tmp_path, "a.topojson", topology(), "id")
    assert read(tmp_path, "a.topojson", topology(), "id", layer="town").ids == ("T",)


@pytest.mark.parametrize(
    ("suffix", "driver"), [("kml", "KML"), ("mif", "MapInfo File"), ("gdb", "OpenFileGDB"), ("geojsonl", "GeoJSONSeq")]
)
def test_other_maps_that_gdal_reads(tmp_path, suffix, driver):
    shapes = squares(["a", "b", "c"]).rename(columns={"area": "Name"}).set_crs(4326, allow_override=True)
    shapes.to_file(tmp_path / f"a.{suffix}", driver=driver)
    graph = mb.read_graph(tmp_path / f"a.{suffix}", "name")
    assert (graph.ids, edges(graph)) == (("a", "b", "c"), [(0, 1), (1, 2)])
