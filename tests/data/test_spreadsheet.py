"""Text in the CSV files that the package writes is run by no spreadsheet, and reads back."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mbym_jax as mb
from mbym_jax.data.files.spreadsheet import csv_text, from_text
from mbym_jax.data.graph_files.matrices import write_edge_list


def cells(text, separator):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))


@pytest.mark.parametrize("text", ["a;=1+2", "a\t=1+2", "a;@SUM(A1)", "a\r-b", "(-1;-0.5]", "a;-1;b", "Lung; men"])
def test_text_with_another_separator_is_quoted_and_unchanged(text):
    written = csv_text(pd.DataFrame({text: [text], "mean": [0.5]}))
    assert written == f'"{text}",mean\n"{text}",0.5\n'
    assert pd.read_csv(io.StringIO(written)).to_dict("list") == {text: [text], "mean": [0.5]}


@pytest.mark.parametrize(
    ("text", "stored"),
    [("=1+2", "'=1+2"), ("a;=1+2;b", "a;'=1+2;b"), ("a\n=1+2\nb", "a\n'=1+2\nb"), ("a;=b|c!d", "a;'=b|c!d")],
)
def test_a_formula_that_quotes_would_not_stop_gets_an_apostrophe(text, stored):
    assert cells(csv_text(pd.DataFrame({"n": [1], "text": [text]})), ",")[1] == ["1", stored]


@given(st.text("a1=+-@;\t\r\n,\"'|()& ", min_size=1, max_size=9))
def test_no_separator_yields_a_formula_and_any_text_reads_back(text):
    written = csv_text(pd.DataFrame({"first": [text], "n": [1], "later": [text], "mean": [0.5]}))
    assert [from_text(cell) for cell in cells(written, ",")[1]] == [text, "1", text, "0.5"]
    for separator in ",;\t":
        for cell in (cell for row in cells(written, separator) for cell in row if cell.startswith(tuple("=+-@"))):
            is_number = re.fullmatch(r"[+-][\d.]+(,.*)?", cell, re.DOTALL)
            is_malformed = re.match(r'[^"]*[\w)]"', cell)  # a string follows an operand
            assert is_number or is_malformed


def test_numbers_and_gaps_are_written_as_pandas_writes_them():
    columns = {"x": [1 / 3, np.nan, -np.inf], "n": pd.array([1, None, -3]), "yes": [True, False, True]}
    frame = pd.DataFrame(columns | {"text": ["a,b", None, 'say "a"'], "kind": pd.Categorical(["u", None, "v"])})
    for table in (frame, frame[["x"]], frame[:0]):
        assert csv_text(table) == table.to_csv(index=False, float_format="%.10g", lineterminator="\n")


def test_an_edge_list_reads_back_with_such_ids(tmp_path):
    ids = ["a;=1+2", "b;=1+2;c", "=3", "island\t+1"]
    graph = mb.Graph.from_edges([(ids[0], ids[1]), (ids[1], ids[2])], ids)
    (tmp_path / "edges.csv").write_bytes(write_edge_list(graph))
    assert '\n"a;=1+2","b;\'=1+2;c",1\n' in (tmp_path / "edges.csv").read_text()
    assert mb.read_graph(tmp_path / "edges.csv").ids == tuple(ids)
