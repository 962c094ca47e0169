import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

import mbym_jax as mb
from mbym_jax.graph.islands import link_islands, near_misses
from mbym_jax.linalg.cholesky import SparseCholesky

import dense
from samples import ADJACENCY, GRAPH, SIDS, lattice


def frame(*shapes, ids=None):
    return geopandas.GeoDataFrame({"id": ids or list("abcdefg")[: len(shapes)]}, geometry=list(shapes))


def edges(graph):
    return {
        graph.ids[one] + graph.ids[other] for one, other in zip(*sparse.triu(graph.adjacency).nonzero(), strict=True)
    }


def test_components_islands_and_variances_equal_dense_algebra():
    assert GRAPH.islands == ("1", "7", "13")
    assert list(GRAPH.component_sizes) == [1, 5, 3, 1, 2, 1]
    assert [list(own) for own in GRAPH.components[1:3]] == [[1, 2, 4, 7, 8], [3, 5, 9]]
    exact = np.diag(np.linalg.pinv(dense.laplacian(ADJACENCY)))
    np.testing.assert_allclose(GRAPH.marginal_variances, np.where(GRAPH.is_island, 1, exact), rtol=1e-12)
    assert GRAPH.scale_factors[4] == pytest.approx(0.25)


def test_selected_inversion_equals_the_dense_inverse():
    matrix = lattice(9, 11).laplacian + sparse.diags_array(np.linspace(0.01, 1, 99))
    np.testing.assert_allclose(SparseCholesky(matrix).inverse_diagonal(), np.diag(np.linalg.inv(matrix.toarray())))


def test_a_matrix_that_is_not_definite_is_refused_on_refactoring():
    factor = SparseCholesky(sparse.csr_array([[2.0, 1], [1, 2]]))
    for values in ([1, 1, 1], [1, 2, 1], [np.nan, 0, 1]):
        with pytest.raises(np.linalg.LinAlgError):
            factor.refactor(np.array(values, dtype=float))


def test_sids_polygons_give_the_published_graph():
    graph = mb.read_graph(SIDS / "sids.gpkg", "FIPS")
    assert (graph.n, graph.n_edges, graph.ids[0]) == (100, 245, "37009")
    assert (graph.adjacency != mb.read_graph(SIDS / "sids.graph").adjacency).nnz == 0
    assert graph.scale_factors[0] == pytest.approx(0.5859796, abs=1e-7)


def test_scale_factors_equal_those_of_r_inla(reference_data):
    folder = reference_data / "reference" / "inla" / "oracles"
    for row in pd.read_csv(folder / "scale_factors.csv").itertuples():
        graph = mb.read_graph(folder / f"{row.graph}.graph")
        component = graph.component[row.first_node - 1]
        assert graph.component_sizes[component] == row.size
        if row.size == 1:
            assert graph.scale_factors[component] == row.inla_singleton_precision
        else:
            assert graph.scale_factors[component] == pytest.approx(row.exact_pinv_factor, rel=1e-9)
            # R-INLA adds a little to the diagonal first.
            assert graph.scale_factors[component] == pytest.approx(row.inla_scale_factor, rel=2e-5)


def test_queen_and_rook():
    squares = frame(shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1), shapely.box(1, 1, 2, 2))
    assert edges(mb.Graph.from_geodataframe(squares, "id")) == {"ab", "ac", "bc"}
    for snap in (0, 0.01):
        assert edges(mb.Graph.from_geodataframe(squares, "id", contiguity="rook", snap=snap)) == {"ab", "bc"}


def test_gaps_overlaps_and_invalid_polygons_without_a_crs():
    bow_tie = shapely.Polygon([(0, 1000), (1000, 2000), (0, 2000), (1000, 1000)])
    shapes = frame(
        shapely.box(0, 0, 1e3, 1e3), shapely.box(1000.001, 0, 2e3, 900), shapely.box(1990, 0, 3e3, 900), bow_tie
    )
    graph = mb.Graph.from_geodataframe(shapes, "id")
    assert edges(graph) == {"ad", "bc"}
    assert near_misses(graph) == [("a", "b", pytest.approx(0.001))]
    snapped = mb.Graph.from_geodataframe(shapes, "id", snap=0.01)
    assert edges(snapped) == {"ab", "ad", "bc"}
    assert near_misses(snapped) == []


def test_islands_link_to_the_nearest_border():
    shapes = frame(
        shapely.box(-3, 0, -2, 1), shapely.box(0, 0, 9, 1), shapely.box(0, 1, 1, 2), shapely.box(10, 0, 11, 1)
    )
    assert edges(link_islands(mb.Graph.from_geodataframe(shapes, "id"))) in ({"ab", "bc", "bd"}, {"ac", "bc", "bd"})
    with pytest.raises(mb.InputError, match="needs polygons"):
        link_islands(GRAPH)


def test_all_constructors_agree():
    libpysal = pytest.importorskip("libpysal")
    matrix, ids = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]), ["01", "02", "03"]
    weights = libpysal.weights.W({"01": ["02"], "02": ["01"], "03": []}, silence_warnings=True)
    for graph in (
        mb.Graph.from_adjacency(sparse.coo_matrix(matrix), ids),
        mb.Graph.from_adjacency(pd.DataFrame(matrix, ids, ids)[ids[::-1]]),
        mb.Graph.from_edges([("01", "02"), ("02", "01")], ids),
        mb.Graph.from_libpysal(weights),
        mb.Graph.from_libpysal(libpysal.graph.Graph.from_W(weights)),
    ):
        assert graph.ids == tuple(ids)
        np.testing.assert_array_equal(graph.adjacency.toarray(), matrix)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mb.Graph.from_adjacency([[0, 1], [0, 0]], "ab"), 'not symmetric: area "a" gives "b".*both directions'),
        (lambda: mb.Graph.from_adjacency([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]), "row-standardised"),
        (lambda: mb.Graph.from_adjacency([[0, 1], [1, 1]], "ab"), '"b" is its own neighbour'),
        (lambda: mb.Graph.from_adjacency([[0, -1], [-1, 0]], "ab"), '"a" and "b" is -1'),
        (lambda: mb.Graph.from_adjacency([[0, np.nan], [np.nan, 0]]), "is nan"),
        (lambda: mb.Graph.from_adjacency(np.zeros((2, 3))), "square"),
        (lambda: mb.Graph.from_adjacency(np.zeros((2, 2)), "abc"), "3 ids for the 2 areas"),
        (lambda: mb.Graph.from_adjacency(np.zeros((3, 3)), "aba"), '"a" is on the map more than once'),
        (lambda: mb.Graph.from_edges([("a", "z")], "ab"), 'names "z"'),
        (
            lambda: mb.Graph.from_geodataframe(frame(shapely.box(0, 0, 1, 1), shapely.Polygon()), "id"),
            '"b" has no geom',
        ),
        (lambda: mb.Graph.from_geodataframe(frame(shapely.box(0, 0, 1, 1), None), "id"), '"b" has no geom'),
        (lambda: mb.Graph.from_geodataframe(frame(shapely.Point(0, 0)), "id"), '"a" is a Point'),
        (lambda: mb.Graph.from_geodataframe(frame(shapely.box(0, 0, 1, 1)), "IDs"), 'nearest: "id"'),
    ],
)
def test_bad_graphs_are_named(build, message):
    with pytest.raises(mb.InputError, match=message):
        build()
