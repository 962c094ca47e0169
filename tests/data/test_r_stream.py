"""Files that R itself wrote, by the make.R beside them."""

import gzip
import lzma
import traceback

import numpy as np
import pytest

import mbym_jax as mb
from mbym_jax.data.files.r_matrices import sparse_matrix
from mbym_jax.data.files.r_objects import read_r_object, read_r_objects, to_frame

from samples import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "r_objects"
SECRET = "planted-secret-7f3a"


@pytest.mark.parametrize(
    "name", ["gzip.RData", "version2_bzip2.RData", "ascii_xz.RData", "hexadecimal.rds", "native.rds", "windows"]
)
def test_a_table_is_read_after_every_kind_of_object_in_every_format(name, tmp_path):
    path = FOLDER / name
    if name == "windows":
        path = tmp_path / "lines.RData"
        path.write_bytes(lzma.decompress((FOLDER / "ascii_xz.RData").read_bytes()).replace(b"\n", b"\r\n"))
    objects = read_r_objects(path)
    objects = objects.get("", objects)
    table, others = to_frame(objects["table"], path), objects["others"]
    assert table["id"].tolist() == ["1", "20", "100000"]
    assert table["code"].tolist() == ["1e+05", "0.3", ""]
    assert table["name"].tolist() == ["Doña Ana", 'a \\? "b"\n', ""]
    assert table["group"].cat.codes.tolist() == [1, -1, 0]
    numbers = {"y": [3, np.nan, 5], "E": [0.1, 2.5, 1e10], "n": [1, 2, 3], "flag": [1, np.nan, 0]}
    for column, values in numbers.items():
        np.testing.assert_array_equal(table[column], values)
    np.testing.assert_array_equal(table["long"], [36061000100, np.nan, 7])
    assert others["sequence"].numbers().tolist() == [2**31, 2**31 + 1, 2**31 + 2]
    assert others["s4"].attribute("x").numbers() == 1
    assert len(list(others["pairs"].items())) == 1500
    assert others["frame"].variable("forced").numbers() == 2
    assert not others["frame"].variable("unforced")
    assert others["hashed"].variable("answer").numbers().tolist() == [42] * (name != "hexadecimal.rds")


@pytest.mark.parametrize(("name", "unzip"), [("gzip.RData", gzip), ("ascii_xz.RData", lzma)])
def test_no_error_shows_what_an_environment_holds(name, unzip, tmp_path, capsys, caplog):
    raw, path = unzip.decompress((FOLDER / name).read_bytes()), tmp_path / "damaged.RData"
    at, said = raw.index(SECRET.encode()), []
    damaged = [raw[:end] for end in range(at - 10, at + 40, 5)]
    damaged += [raw[:start] + raw[start + lost :] for start in range(at - 30, at + 30, 3) for lost in (1, 4, 10)]
    for contents in damaged:
        path.write_bytes(contents)
        with pytest.raises(mb.InputError) as caught:
            read_r_object(path, "inla")
        said += [*traceback.format_exception(caught.value), repr(caught.value.__cause__)]
    frame = read_r_objects(FOLDER / name)["others"]["frame"]
    assert frame.variable("eenv").strings() == [SECRET]
    assert not list(frame.items())
    assert "secret-7" not in "".join([*said, repr(frame), repr(vars(frame)), *capsys.readouterr(), caplog.text])


def test_a_workspace_with_a_glm(reference_data):
    path = reference_data / "brought" / "r_unforced_argument_a" / "work.RData"
    table = to_frame(read_r_object(path, "data.frame"), path)
    assert len(table) == 12
    assert {"id", "y", "E"} <= set(table)


def test_every_layout_of_the_package_matrix_equals_rs_dense_copy():
    matrices = [own for _, own in read_r_objects(FOLDER.parent / "r_matrices" / "matrices.rds")[""].items()]
    assert len(matrices) == 23
    for own in matrices:
        stored, dense = own["stored"], own["dense"].numbers()
        np.testing.assert_array_equal(sparse_matrix(stored).toarray(), dense, err_msg=stored.classes[0])
