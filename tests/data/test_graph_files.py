import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

import mbym_jax as mb
from mbym_jax.data.effects.sources import checked_weights
from mbym_jax.data.graph_files import WRITERS, graph_file_contents
from mbym_jax.data.graph_files.matrices import read_structure_matrix

from samples import SIDS, mbym, squares

# A path of three areas, and an island last.
PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
BINARY = np.array([-1, 4, 1, 1, 2, 2, 2, 1, 3, 3, 1, 2, 4, 0], "<i4").tobytes()
NUMBERS, LABELS = ("1", "2", "3", "4"), ("01", "02", "03", "04")
seeded = settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def read(tmp_path, name, contents, reader=mb.read_graph):
    (tmp_path / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return reader(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "contents", "ids"),
    [
        ("a.graph", "4\n1 1 2\n2 2 1 3\n3 1 2\n4 0\n", NUMBERS),
        ("a.adj", "# any order, any line breaks\r\n4 4 0 3 1\r\n2 # three\n1 1 2 2 2 1\n3", NUMBERS),
        ("a.dat", "4\n0 1 1\n1 2 0 2\n2 1 1\n3 0\n".encode("utf-16"), ("0", "1", "2", "3")),
        ("a.graph", BINARY, NUMBERS),
        ("a.graph.gz", gzip.compress(BINARY, mtime=0), NUMBERS),
        ("a.gal", "0 4 layer ID\n01 1\n02\n02 2\n01 03\n03 1\n02\n04 0\n\n", LABELS),
        ("a.GAL", "4\n01 1\n02\n02 2\n01 03\n03 1\n02\n04 0", LABELS),
        ("a.gwt", "0 4 layer ID\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n", NUMBERS),
        ("a.gwt", "1 4 wards.shp CODE\r\n01 02 1\r\n02 03 1\r\n02 01 1\r\n03 02 1\r\n04 04 0\r\n", LABELS),
        ("a.gal", "1 4 wards CODE\n01 1\n02\n02 2\n01 03\n03 1\n02\n04 0\n\n", LABELS),
        ("a.gwt", "4\n01 02 1\n02 01 1\n02 03 1\n03 02 1\n04 04 0\n", LABELS),
        ("a.txt", "list(adj = c(2,\n1, 3, 2), sumNumNeigh = 4,\nweights=c(1,1,1,1), num = c(1, 2, 1, 0))", NUMBERS),
        ("a.csv", "from,to\n01,02\n02,03\n03,\n04,\n", LABELS),
        ("a.csv", "from,to\n4,\n3,2\n1,2\n", NUMBERS),
        ("a.gal", "4\n4 0\n3 1\n2\n1 1\n2\n2 2\n1 3\n", NUMBERS),
        ("a.mtx", "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 2\n2 1\n3 2", NUMBERS),
    ],
)
def test_each_format(tmp_path, name, contents, ids):
    graph = read(tmp_path, name, contents)
    assert graph.ids == ids
    np.testing.assert_array_equal(graph.adjacency.toarray(), PATH)


def test_an_island_of_a_gal_file_may_lack_its_empty_line(tmp_path):
    assert read(tmp_path, "a.gal", "3\nx 0\ny 1\nz\nz 1\ny\n").islands == ("x",)


def test_files_that_other_libraries_write(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.coo_matrix(PATH))
    np.testing.assert_array_equal(mb.read_graph(tmp_path / "a.npz").adjacency.toarray(), PATH)

    from rdata.conversion import convert_python_to_r_data
    from rdata.unparser import unparse_file

    lists = [np.array(own, dtype=np.int32) for own in ([2], [1, 3], [2], [0])]
    data = convert_python_to_r_data(lists)
    attributes = convert_python_to_r_data({"class": "nb", "region.id": np.array(LABELS)}, file_type="rda").object
    data.object.attributes, data.object.info.attributes, data.object.info.object = attributes, True, True
    unparse_file(tmp_path / "nb.rds", data)
    graph = mb.read_graph(tmp_path / "nb.rds")
    assert graph.ids == LABELS
    np.testing.assert_array_equal(graph.adjacency.toarray(), PATH)

    rdata.write_rds(tmp_path / "other.rds", [1, 2])
    with pytest.raises(mb.InputError, match='no R object of class "nb"'):
        mb.read_graph(tmp_path / "other.rds")


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.graph", "3\n1 1 2\n2 1 1\n", "claims 3 areas, but ends after 2"),
        ("a.graph", "2\n1 1 2\n1 1 2\n", "line 3: node 1 has a second record"),
        ("a.graph", "2\n1 1 2\n2 0\n", 'not symmetric: area "1" gives "2"'),
        ("a.graph", "2\n1 1 3\n2 0\n", "not one of the 2 areas"),
        ("a.graph", "2\n1 2 2 2\n2 2 1 1\n", "more than once"),
        ("a.graph", "1\n1 0\n2 0\n", "line 3: there is more"),
        ("a.graph", "2\n1 1 x\n", 'line 2: "x" should be a whole number'),
        ("a.graph", BINARY[:-3], "cut short"),
        ("a.gal", "2\na 2\nb\nb 1\na\n", 'line 2: area "a" has 2 neighbours, but 1 follow'),
        ("a.gwt", "3\na b 1\nb a 1\n", "claims 3 areas, but names 2"),
        ("a.txt", "list(num=c(1,1), adj=c(2))", "num adds up to 2"),
        ("a.csv", "1,2\n2,3\n", "needs a header"),
        ("a.csv", "from,to\na,b\nb,a\nb,c\n", "not symmetric"),
        ("a.csv", "from,to,weight\na,b,1\nb,a,2\n", "not symmetric"),
    ],
)
def test_faults_are_named(tmp_path, name, contents, message):
    with pytest.raises(mb.InputError, match=f"{name}.*{message}"):
        read(tmp_path, name, contents)


@st.composite
def graphs(draw, weighted):
    size = draw(st.integers(1, 7))
    values = st.sampled_from([0, 0, 1, 0.1, 2.5, 1 / 3] if weighted else [0, 1])
    upper = np.triu(np.reshape(draw(st.lists(values, min_size=size**2, max_size=size**2)), (size, size)), 1)
    names = st.sampled_from(["01", "1", "2", "3", "0", "10", "007", "NA", "é", "=1+1", "-3", "'=x", "a,b", "x;y"])
    return mb.Graph.from_adjacency(upper + upper.T, draw(st.lists(names, min_size=size, max_size=size, unique=True)))


@pytest.mark.parametrize("mark", ";|\t")
def test_the_ids_of_an_edge_list_may_hold_another_separator(tmp_path, mark):
    graph = read(tmp_path, "a.csv", f"from,to\na,x{mark}y\nb,x{mark}y\nc,x{mark}y\n")
    assert (graph.ids, graph.n_edges) == (("a", "b", "c", f"x{mark}y"), 3)


@pytest.mark.parametrize("suffix", WRITERS)
@seeded
@given(data=st.data())
def test_round_trips(tmp_path, suffix, data):
    graph = data.draw(graphs(weighted=suffix not in (".graph", ".adj", ".gal")))
    back = read(tmp_path, f"a{suffix}", graph_file_contents(graph, tmp_path / f"a{suffix}"))
    labelled = suffix not in (".graph", ".adj", ".bugs", ".mtx")
    order = [back.ids.index(label) for label in graph.ids] if labelled else range(graph.n)
    np.testing.assert_array_equal(back.adjacency.toarray()[np.ix_(order, order)], graph.adjacency.toarray())


@pytest.mark.slow
@pytest.mark.parametrize("suffix", WRITERS)
@seeded
@given(data=st.data())
def test_damage_gives_a_valid_graph_or_a_clear_error(tmp_path, suffix, data):
    whole = graph_file_contents(data.draw(graphs(weighted=False)), tmp_path / f"a{suffix}")
    start = data.draw(st.integers(0, len(whole)))
    junk = data.draw(st.sampled_from([b"", b"\n", b" ", b"-", b"9", b"x", b'"', b"1e999", b"\xff", b"\0", b"9" * 12]))
    try:
        graph = read(
            tmp_path, f"a{suffix}", whole[:start] + junk + whole[start + data.draw(st.sampled_from([0, 1, 5, 9999])) :]
        )
    except mb.InputError as error:
        outcome = str(error).startswith(str(tmp_path / f"a{suffix}"))
    else:
        outcome = (graph.adjacency != graph.adjacency.T).nnz == 0 and len(set(graph.ids)) == graph.n
    assert outcome


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set with Linux's setrlimit")
def test_a_claim_of_two_billion_areas_is_refused_within_1_gb(tmp_path):
    files = {
        "a.graph": b"2000000000\n1 0\n",
        "b.graph": np.array([-1, 2 * 10**9, 1, 0], "<i4").tobytes(),
        "a.gal": b"2000000000\n1 0\n",
        "a.gwt": b"0 2000000000 a b\n1 2 1\n2 1 1\n",
        "a.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n2000000000 2000000000 1\n2 1 1\n",
    }
    for name, contents in files.items():
        (tmp_path / name).write_bytes(contents)
    sparse.save_npz(tmp_path / "a.npz", sparse.coo_array((2 * 10**9, 2 * 10**9)))
    script = """
import os, resource
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
from mbym_jax.cli import main
assert [main(["graph", name]) for name in os.listdir()] == [2] * 6
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stderr.count("claims 2,000,000,000 areas") == 6


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("C.dat", "1 1 2\n1 2 -0.5\n2 2 1.5\n"),
        ("C.txt", "0 0 2\n1 0 -0.5\n0 1 -0.5\n1 1 1.5\n"),
        ("C.csv", "2\t\u22120.5\n-0.5\t1.5\n"),
        ("C.csv", "2,-0.5\n-0.5,1.5\n"),
        ("C.csv", "\ufeff2;-0,5\r\n-0,5;1,5\r\n"),
        ("C.csv", "sep=;\nWeights\n\n2;-0,5;\n-0,5;1,5;\n"),
        ("C.csv", '2,"-0,5"\n"-0,5","1,5"\n'),
        ("C.csv", "2 -0.5\n-0.5 1.5\n"),
        ("C.mtx", "%%MatrixMarket matrix coordinate integer symmetric\n% 0,5\n2 2 3\n1 1 2\n2 1 -.5\n2 2 15e-1\n"),
        ("C.mtx", "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 2\n2 1 -0.5\n2 2 1.5\n"),
    ],
)
def test_structure_matrices(tmp_path, name, contents):
    np.testing.assert_array_equal(
        read(tmp_path, name, contents, read_structure_matrix).toarray(), [[2, -0.5], [-0.5, 1.5]]
    )


@pytest.mark.parametrize("contents", ['0.5,"1,250.5"\n0,1\n', "0,5;1.250,5\n0;1\n"])
def test_a_matrix_may_have_marks_of_thousands(tmp_path, contents):
    assert read(tmp_path, "A.csv", contents, read_structure_matrix).toarray().tolist() == [[0.5, 1250.5], [0, 1]]


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("A.csv", '"","V1","V2"\n"1",0.5,1\n', 'row 1, column 2 of the matrix holds "V1".*without names'),
        ("A.csv", "0,5;1\n2;#DIV/0!\n", 'row 2, column 2 of the matrix holds "#DIV/0!"'),
        ("A.csv", "0;1,250\n2;3\n", '"1,250" may have a decimal comma or a comma of thousands'),
        ("A.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n2 2 0,75\n", 'line 4: "0,75"'),
        ("A.mtx", "%%MatrixMarket matrix array real general\n%\n2 1\n1.5D+02\n1\n", r'line 4: "1.5D\+02"'),
    ],
)
def test_what_is_no_number_in_a_matrix_is_named(tmp_path, name, contents, message):
    with pytest.raises(mb.InputError, match=f"{name}.*{message}"):
        read(tmp_path, name, contents, read_structure_matrix)


def test_a_blank_column_of_a_does_not_move_the_later_ones(tmp_path):
    (tmp_path / "A.csv").write_text("1,,0\n0,,1\n")
    with pytest.raises(mb.InputError, match="Write 0 for no weight"):
        checked_weights(tmp_path / "A.csv", 2, "the table")


def test_a_may_be_gzipped(tmp_path):
    (tmp_path / "A.csv.gz").write_bytes(gzip.compress(b"0.25\n2\n"))
    matrix, _ = checked_weights(tmp_path / "A.csv.gz", 2, "the table")
    assert matrix.toarray().tolist() == [[0.25], [2]]


def test_the_command_describes_draws_and_converts(tmp_path, capsys):
    out, picture = tmp_path / "nc.graph", tmp_path / "nc.png"
    assert mbym("graph", SIDS / "sids.gpkg", "--id", "FIPS", "--out", out, "--plot", picture) == 0
    said = capsys.readouterr().out
    assert "100 areas and 245 edges" in said
    assert "scale factor 0.5859796" in said
    assert out.read_text().split() == (SIDS / "sids.graph").read_text().split()
    assert pd.read_csv(tmp_path / "nc.ids.csv").iloc[0].tolist() == [1, 37009]
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert mbym("graph", SIDS / "sids.gpkg", "--out", out) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_the_command_points_out_near_misses(tmp_path, capsys):
    shapes = squares(["a", "b"])
    shapes.loc[1, "geometry"] = shapes.translate(1e-4).iloc[1]
    shapes.to_file(tmp_path / "map.gpkg")
    assert mbym("graph", tmp_path / "map.gpkg", "--id", "area") == 0
    assert '"a" and "b" are 0.0001 apart' in capsys.readouterr().out
    assert mbym("graph", tmp_path / "map.gpkg", "--snap", 0.000105) == 0
    assert "Islands: 0" in capsys.readouterr().out
