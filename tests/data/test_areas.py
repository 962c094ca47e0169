"""Joining a table, a graph and a map, and what is said about them."""

import re
import tomllib

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import mbym_jax as mb
from mbym_jax.data.areas.ids import locate
from mbym_jax.data.areas.joining import read_areas
from mbym_jax.data.tables.table_files import read_table
from mbym_jax.settings import Settings

from samples import ROOT, SIDS, squares

FIXTURES = ROOT / "tests" / "fixtures"


def joined(table, file, area="area", **settings):
    table = pd.DataFrame({area: table}) if isinstance(table, list) else table
    config = Settings.from_keywords({"table": table, "file": file, "area": area, "formula": "y ~ 1", **settings})
    return read_areas(read_table(table, area), config, None)


def brought(name, root=FIXTURES, **settings):
    folder = root / "brought" / name
    config = tomllib.loads((folder / "fit.toml").read_text())
    graph = {key: folder / value if key in ("file", "geometry") else value for key, value in config["graph"].items()}
    return joined(folder / config["data"]["table"], area="id", **graph, **settings)


@pytest.mark.parametrize(
    "name", ["adjacency_matrix_a", "exponent_ids_a", "feature_id_a", "other_format_a", "weights_header_a"]
)
def test_twelve_wards(name):
    graph, areas = brought(name)
    assert (graph.n_edges, list(areas)) == (29, list(range(12)))


def test_an_sf_object_is_both_table_and_map(reference_data):
    graph, _ = brought("r_polygons_a", reference_data)
    assert (graph.n, graph.n_edges) == (12, 29)


def test_r_objects_as_graph_and_geometry(caplog):
    folder, codes = FIXTURES / "r_maps", ["01", "02", "03", "04", "05"]
    for file, settings in [
        ("wards.rds", {}),
        ("both.RData", {"geometry": folder / "both.RData"}),
        ("graphs.RData", {"layer": "dsC", "geometry": folder / "wards.rds"}),
        ("maps.RData", {"layer": "shapes", "order": "rows"}),
        *(
            ("matrix.RData", {"layer": name, "geometry": folder / "maps.RData"})
            for name in ("shapes", "bare", "spatial")
        ),
    ]:
        graph, _ = joined(codes, folder / file, "code", **settings)
        assert (list(graph.ids), graph.n_edges, list(graph.geometry.area)) == (codes, 3, [8, 1, 2, 1, 1])
    assert "does not match" not in caplog.text


@pytest.mark.parametrize(
    ("labels", "known", "expected"),
    [
        (["1e+05", "100002"], ["100001", "100000", "100002"], [1, 2]),
        (["11000000", "11000001"], ["11000001", "1.1e+07"], [1, 0]),
        (["1.1E+07", "1.2E7"], ["12000000", "011000000"], [1, 0]),
        (["3.7E+10"], ["37000000000", "37001000100"], [-1]),
        (["3.7e+10"], ["37000000000", "37001000100"], [-1]),
        (["3.7E+10"], ["37001000100"], [-1]),
        (["37000000000", "37001000100"], ["3.7E+10"], [-1, -1]),
        (["1E5", "12E3"], ["100000", "12E3", "1E5", "12000"], [2, 1]),
        (["1E5"], ["100000"], [-1]),
        (["1.20E+04"], ["12E3", "12000"], [-1]),
        (["St. Louis", "X07"], ["07", "St..Louis"], [1, 0]),
        (["X07", "07"], ["07"], [-1, 0]),
    ],
)
def test_spellings_of_ids(labels, known, expected):
    assert list(locate(labels, known)) == expected


def test_a_rounded_id_is_blamed_on_the_spreadsheet():
    with pytest.raises(mb.InputError, match=r'rounded "3\.7E\+10"'):
        joined(["3.7E+10"], squares(["37000000000", "37001000100"]))


def grid(width=1.0, origin=0.0, gap=0.0, side=5):
    """Cells whose corners are worked out from their centres, so that they differ by rounding."""
    x, y = (origin + width * (0.3 + 0.1 * at) * 10 for at in np.divmod(np.arange(side**2), side)[::-1])
    half = (width - gap) / 2
    ids = [str(at + 1) for at in range(side**2)]
    return geopandas.GeoDataFrame({"area": ids}, geometry=shapely.box(x - half, y - half, x + half, y + half))


def test_hairline_gaps(caplog):
    assert [brought("hairline_gaps_a", contiguity=kind)[0].n_edges for kind in ("queen", "rook")] == [72, 40]
    assert not caplog.text


@pytest.mark.parametrize(("width", "origin"), [(1e-9, 0), (0.01, -79.3), (0.1, 0), (333.3, 4.5e6), (1e9 / 7, 1e10)])
@pytest.mark.parametrize(("contiguity", "count"), [("queen", 72), ("rook", 40)])
def test_rounding_is_closed_and_a_wider_gap_is_mentioned(caplog, width, origin, contiguity, count):
    for angle in (0, 31):
        shapes = grid(width, origin)
        shapes.geometry = shapes.rotate(angle, origin=(origin, origin))
        assert mb.Graph.from_geodataframe(shapes, contiguity=contiguity).n_edges == count
    shapes = grid(width, origin, gap=1e-5 * width)
    assert joined(["1"], shapes, contiguity=contiguity)[0].n_edges == 0
    pairs, snap = re.search(r"(\d+) pairs of areas all but touch.*snap = (\S+)", caplog.text).groups()
    caplog.clear()
    assert joined(["1"], shapes, contiguity=contiguity, snap=float(snap))[0].n_edges == int(pairs) == count
    assert not caplog.text


def test_rook_on_a_slanted_border_with_a_vertex_on_one_side_only():
    below = shapely.Polygon([(0, 0), (1, 0), (1, 0.7)])
    above = shapely.Polygon([(0.1, 0.07 + 1e-15), (0.3, 0.21 + 1e-15), (0, 1)])
    spiked = shapely.Polygon([(1, 0), (2, 0), (3, 0), (2, 0), (2, 0.7), (1, 0.7)])
    graph = mb.Graph.from_geodataframe(geopandas.GeoSeries([spiked, below, above]), contiguity="rook")
    assert graph.adjacency.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_distances_as_weights(caplog):
    assert brought("gwt_distances_a")[0].adjacency.max() > 3000
    assert re.search("weights from 961.6 to 3267. They look like distances.*weights = false", caplog.text)
    caplog.clear()
    assert set(brought("gwt_distances_a", weights=False)[0].adjacency.data) == {1}
    assert not caplog.text


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("power", [1, -1])
def test_distances_in_degrees_are_told_from_their_inverses(caplog, mapped, power):
    shapes = grid(0.9)
    distance = distances(shapes) / 2
    weights = np.where((distance > 0) & (distance < 1.05), (distance + np.eye(25)) ** power, 0)
    graph = mb.Graph(weights, geometry=shapes.geometry if mapped else None)
    joined(["1"], graph)
    assert "uses the graph's weights from" in caplog.text
    assert ("like distances" in caplog.text) == (power == 1)
    assert (joined(["1"], graph, weights=False)[0].adjacency.toarray() == (weights > 0)).all()


def distances(shapes):
    centres = shapely.get_coordinates(shapely.centroid(shapes.geometry.to_numpy()))
    return cdist(centres, centres)


def counties():
    shapes = geopandas.read_file(SIDS / "sids.gpkg")
    return shapes[["geometry"]].assign(area=[f"C{at + 1}" for at in range(100)])


def neighbours(shapes, kind):
    if kind in ("queen", "rook"):
        return mb.Graph.from_geodataframe(shapes, contiguity=kind).adjacency.toarray() > 0
    distance = distances(shapes) + np.diag(np.full(len(shapes), np.inf))
    if kind == "added":
        links = neighbours(shapes, "rook")
        links[[0, 0, 0, 3], [-1, -2, 12, -4]] = True
    elif kind == "band":
        links = distance < 1.6 * distance.min(axis=1).max()
    else:
        links = distance.argsort(axis=1, kind="stable").argsort(axis=1) < kind
    return links | links.T


def laid(shapes, links, order=slice(None)):
    return joined(list(shapes["area"].to_numpy()[order]), mb.Graph(links), order="rows", geometry=shapes)


@pytest.mark.parametrize("make", [grid, counties])
@pytest.mark.parametrize("kind", ["queen", "rook", "added", "band", 1, 2, 4, 6])
def test_graphs_that_rightly_differ_from_their_map(caplog, make, kind):
    shapes = make()
    links, exact = neighbours(shapes, kind), shapes.geometry.to_numpy()
    for outlines in (exact, shapely.simplify(exact, 0.05), shapely.buffer(exact, -0.01)):
        laid(shapes.set_geometry(outlines), links)
    assert "does not match" not in caplog.text


def test_a_table_that_was_sorted_after_the_graph_was_made():
    with pytest.raises(mb.InputError, match=r"17 of its 72 edges.*72 would if its nodes followed the rows of.*geojson"):
        brought("graph_contradicts_map_a")


@pytest.mark.parametrize("make", [grid, counties])
@pytest.mark.parametrize("kind", ["queen", "rook", "added", "band", 4])
def test_misaligned_nodes(caplog, make, kind):
    shapes = make()
    links, nodes = neighbours(shapes, kind), np.arange(len(shapes))
    for order in (np.roll(nodes, 1), np.argsort(shapes["area"].to_numpy())):
        with pytest.raises(mb.InputError, match="misaligned"):
            laid(shapes, links, order)
    nodes[[0, 20]] = 20, 0  # from opposite ends of either map
    laid(shapes, links[np.ix_(nodes, nodes)])
    assert re.search(r'another place: .*"C?(1|21)"', caplog.text)


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_two_neighbours_that_changed_places(caplog, kind):
    nodes = np.r_[:11, 12, 11, 13:25]
    laid(grid(), neighbours(grid(), kind)[np.ix_(nodes, nodes)])
    assert 'another place: "12", "13".' in caplog.text


def test_a_graph_in_no_known_order():
    nodes = np.random.default_rng(0).permutation(100)
    with pytest.raises(mb.InputError, match="pass over nearer areas"):
        laid(counties(), neighbours(counties(), "queen")[np.ix_(nodes, nodes)])


def test_numeric_codes_that_match_the_nodes_by_accident(tmp_path, caplog):
    codes = [str(7 * at % 25 + 1) for at in range(25)]
    shapes = grid().assign(area=codes)
    np.savetxt(tmp_path / "W.txt", neighbours(shapes, "queen"), "%d")
    joined(codes, tmp_path / "W.txt")
    assert 'Area "8" was taken as node 8' in caplog.text
    with pytest.raises(mb.InputError, match="72 would if its nodes followed the rows"):
        joined(codes, tmp_path / "W.txt", geometry=shapes)


def test_a_join_by_position_that_the_maps_ids_contradict():
    shapes = squares(list("abcd"))
    with pytest.raises(mb.InputError, match='puts area "b" at the node that the graph calls "a"'):
        joined(list("bacx"), shapes, order="rows")
    for column in ("GEOID", "AREA"):
        renamed = shapes.rename(columns={"area": column})
        assert joined(list("abcd"), renamed, order="rows")[0].n_edges == 3
        with pytest.raises(mb.InputError, match='puts area "b"'):
            joined(list("bacd"), renamed, order="rows")


def test_finding_the_maps_ids():
    shapes = squares(list("abcd"))
    for found in (shapes.rename(columns={"area": "AREA"}), shapes.set_index("area").geometry):
        assert list(joined(list("dbca"), found)[1]) == [3, 1, 2, 0]
    with pytest.raises(mb.InputError, match='ids are in "GEOID"'):
        joined(list("dbca"), shapes.rename(columns={"area": "GEOID"}))
