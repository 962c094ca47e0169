"""Tables as people bring them: the clean file's result, or a message that names the cause."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import mbym_jax as mb
from mbym_jax.data.areas.ids import join
from mbym_jax.data.risk_grid import RiskGrid
from mbym_jax.data.tables.table import Table

from samples import problem, squares

IDS = ["01001", "01002", "2", "10"]
GRAPH = mb.Graph.from_geodataframe(squares(IDS), "area")
CLEAN = (
    "area,name,y,E,año medio\n01001,Ávila,1203,1100.5,0.25\n01002,Soria,0,2.5,-1.5\n2,León,7,6,3\n10,Lugo,12,9.75,1\n"
)
FRAME = pd.DataFrame([line.split(",") for line in CLEAN.splitlines()[1:]], columns=CLEAN.splitlines()[0].split(","))
FRAME = FRAME.astype({"y": int, "E": float, "año medio": float})
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(table, graph=GRAPH, formula="y ~ 1 + `año medio`", **more):
    return problem(table, graph, formula, **{"outcome": None, "latent": "iid"} | more).dataset


def saved(tmp_path, contents, name="cases.csv"):
    (tmp_path / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return tmp_path / name


def assert_clean(dataset):
    order = np.argsort(dataset.area)
    assert dataset.graph.ids == tuple(IDS)
    assert dataset.terms == ("Intercept", "año medio")
    np.testing.assert_array_equal(dataset.area[order], range(4))
    np.testing.assert_array_equal(dataset.lower[order], [1203, 0, 7, 12])
    np.testing.assert_array_equal(dataset.exposure[order], [1100.5, 2.5, 6, 9.75])
    np.testing.assert_array_equal(dataset.design[order, 1], [0.25, -1.5, 3, 1])


SPELLINGS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "latin-1": CLEAN.encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": CLEAN.replace("ñ", "n\u0303"),
    "semicolons and decimal commas": EUROPEAN,
    "points for thousands": EUROPEAN.replace("1203", "1.203").replace("1100", "1.100"),
    "commas for thousands": CLEAN.replace("1203", '"1,203"').replace("1100.5", '"1,100.5"'),
    "spaces for thousands": EUROPEAN.replace("1203", "1\u00a0203"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Deaths, by area, in 2020\n\n" + CLEAN,
    "padded title": "Deaths;;;;\n;;;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n2,", "\n,,,,\n\n2,") + ",,,,\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "lost zeros": CLEAN.replace("01001", "1001").replace("01002", "1002.0"),
    "minus sign": CLEAN.replace("-1.5", "\u22121.5"),
}


@pytest.mark.parametrize("contents", SPELLINGS.values(), ids=SPELLINGS)
def test_text_files_give_the_clean_result(tmp_path, contents):
    assert_clean(read(saved(tmp_path, contents)))


def write_zipped_shapefile(frame, path):
    frame.to_file(path.with_suffix(".shp"))
    with zipfile.ZipFile(path, "w") as archive:
        for part in path.parent.glob("cases.[sdpc]*"):
            archive.write(part, f"folder/{part.name}")


WRITERS = {
    "tsv": lambda frame, path: FRAME.to_csv(path, sep="\t", index=False),
    "xlsx": lambda frame, path: FRAME.astype({"area": int}).to_excel(path, startrow=2, index=False),
    "parquet": lambda frame, path: FRAME.to_parquet(path),
    "rds": lambda frame, path: rdata.write_rds(path, FRAME.astype({"area": "category", "name": object})),
    "RData": lambda frame, path: rdata.write_rda(path, {"n": 4, "d": FRAME.astype({"area": object, "name": object})}),
    **dict.fromkeys(["gpkg", "geojson", "shp"], lambda frame, path: frame.to_file(path)),
    "zip": write_zipped_shapefile,
}


@pytest.mark.portability
@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_is_read(tmp_path, suffix):
    path = tmp_path / f"cases.{suffix}"
    WRITERS[suffix](squares(IDS).merge(FRAME), path)
    assert_clean(read(path, path if suffix in ("gpkg", "geojson", "shp", "zip") else GRAPH))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "rds", "gpkg", "geojson", "zip"])
def test_a_file_that_is_cut_short_is_named(tmp_path, suffix):
    path = tmp_path / f"cases.{suffix}"
    WRITERS[suffix](squares(IDS).merge(FRAME), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(mb.InputError, match=rf"cases\.{suffix}.*(cut short|truncated)"):
        read(path)


def test_workbooks_with_several_sheets_or_uncalculated_formulas(tmp_path):
    path = tmp_path / "cases.xlsx"
    with pd.ExcelWriter(path) as book:
        FRAME.assign(y=0).to_excel(book, sheet_name="old", index=False)
        FRAME.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(mb.InputError, match='several sheets: "old", "new"'):
        read(path)
    assert_clean(read(path, sheet="new"))
    book = openpyxl.load_workbook(path)
    book["new"]["C3"] = "=1+1"
    book.save(path)
    with pytest.raises(mb.InputError, match=r'row 3, column "y": "=1\+1" is not a count'):
        read(path, sheet="new")


FAULTS = [
    ("\n2,", "\n0l001,", 'row 4: area "0l001" is not in the graph .nearest: "01001".'),
    (",7,", ",-7,", 'row 4, column "y": "-7" is negative'),
    (",7,", ",7.5,", 'row 4, column "y": "7.5" is not a whole number'),
    (",7,", ",Inf,", 'row 4, column "y": "Inf" is infinite'),
    (",7,", ",*,", r'row 4, column "y".*suppressed = \{ "\*" = \[lowest, highest\] \}'),
    (",7,", ",0-5000,", "spans more than 1000"),
    (",7,6,", ",7,0,", 'row 4, column "E": "0" allows no cases'),
    (",7,6,", ",7,,", 'row 4, column "E": the empty cell is missing'),
    (",7,6,", ",7,-6,", 'row 4, column "E": "-6" is negative'),
    (",7,6,", ',7,"6,5",', 'row 4, column "E": "6,5" has a decimal comma'),
    (",6,3", ",6,", 'row 4, column "año medio": the empty cell is a missing covariate'),
    (",6,3", ",6,3 km", 'row 4, column "año medio": "3 km" is not a number'),
    (",6,3", ",6,3,5", "row 4: there are 6 cell"),
    (",9.75,1\n", ",9", "row 5: there are 4 cell"),
    ("\n2,", "\n,", 'row 4, column "area": the empty cell needs a value'),
    ("Soria", '"Soria', "row 3: a quotation mark is not closed"),
    ("name,y", "y,y", 'has 2 columns named "y"'),
    (",E,", ",Ex,", 'no column "E" .nearest: "Ex".'),
    (CLEAN[CLEAN.index("\n") :], "\n", "has no rows"),
]


@pytest.mark.parametrize(("old", "new", "message"), FAULTS)
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(mb.InputError, match=rf"cases\.csv.*{message}"):
        read(saved(tmp_path, CLEAN.replace(old, new)))


@pytest.mark.parametrize(("contents", "decimal"), [("area;y;E\n2;3;1.250\n", ","), ('area,y,E\n2,3,"1,250"\n', ".")])
def test_a_mark_that_could_be_decimals_or_thousands_is_not_guessed(tmp_path, contents, decimal):
    with pytest.raises(mb.InputError, match="may hold decimals or thousands"):
        read(saved(tmp_path, contents), formula="y ~ 1")
    assert read(saved(tmp_path, contents), formula="y ~ 1", decimal=decimal).exposure == 1250


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data(), st.lists(st.integers(0, 99_999), min_size=2, max_size=8, unique=True))
def test_row_order_and_id_spelling_change_nothing(data, numbers):
    graph = mb.Graph.from_edges([], ids=[f"{number:05}" for number in numbers])
    rows = data.draw(st.permutations(range(len(numbers))))
    spellings = st.sampled_from([lambda n: n, float, str, "{:05}".format, " {} ".format, "{}.0".format, "{:08}".format])
    table = Table.from_frame(pd.DataFrame({"area": [data.draw(spellings)(numbers[row]) for row in rows]}))
    joined, positions = join(table, "area", graph, "ids", "the map")
    assert joined.ids == graph.ids
    assert list(positions) == list(rows)


def test_shuffled_rows_give_the_same_likelihood():
    from mbym_jax.models.families import FAMILIES, Likelihood
    from mbym_jax.models.observations import observations_of

    (first,), (second,) = (
        observations_of(read(table), Likelihood([FAMILIES["poisson"]] * len(read(table).outcomes)))
        for table in (FRAME, FRAME[::-1])
    )
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_respelled_id_gets_a_notice_and_an_ambiguous_one_an_error(caplog):
    read(FRAME.astype({"area": int}))
    assert 'such as "1001" with "01001"' in caplog.text
    with pytest.raises(mb.InputError, match='"1001" is not in'):
        read(FRAME.astype({"area": int}), mb.Graph.from_edges([], ids=[*IDS, "001001"]))


def test_position_is_used_only_when_asked_for():
    numbered = mb.Graph.from_adjacency(GRAPH.adjacency)
    with pytest.raises(mb.InputError, match='set order = "rows"'):
        read(FRAME, numbered)
    assert_clean(read(FRAME, numbered, order="rows"))
    assert_clean(read(FRAME, squares(IDS).drop(columns="area"), order="rows"))
    with pytest.raises(mb.InputError, match="3 distinct areas"):
        read(FRAME[:3], numbered, order="rows")
    with pytest.raises(mb.InputError, match="Leave out order"):
        read(FRAME[::-1], GRAPH, order="rows")


def test_geometry_is_matched_by_id():
    graph = read(
        FRAME, mb.Graph.from_adjacency(GRAPH.adjacency, [1001, 1002, 2, 10]), geometry=squares(IDS[::-1])
    ).graph
    assert graph.ids == tuple(IDS)
    assert list(graph.geometry.bounds["minx"]) == [3, 2, 1, 0]
    with pytest.raises(mb.InputError, match='no polygon for area "10"'):
        read(FRAME, geometry=squares(IDS[:3]))


def test_missing_rows_and_counts_stay_in_the_graph(tmp_path, caplog):
    dataset = read(saved(tmp_path, CLEAN.replace(",7,", ",NA,").replace("01002,Soria,0,2.5,-1.5\n", "")))
    assert dataset.graph.n == 4
    assert list(dataset.informative) == [True, False, True]
    assert 'lacks a row for area "01002"' in caplog.text
    assert RiskGrid(dataset).prediction.points.design[3, 1] == pytest.approx((0.25 + 3 + 1) / 3)


def test_no_cases_where_none_are_expected_is_no_information():
    assert list(read(FRAME.assign(E=[1, 0, 1, 1])).informative) == [True, False, True, True]


def test_suppressed_counts_become_ranges(caplog):
    dataset = read(FRAME.assign(y=["<5", "0", "1-9", "-1"]), suppressed={"-1": [1, 2]})
    assert (list(dataset.lower), list(dataset.upper)) == ([0, 0, 1, 1], [4, 0, 9, 2])
    assert "also shows zeros" in caplog.text


def test_strata_share_the_effect_and_standardise_the_population(caplog):
    table = pd.DataFrame({"area": ["2", "2", "10", "10"], "age": ["young", "old"] * 2, "y": [1, 10, 3, 30]})
    table["people"] = [100, 100, 100, 300]
    dataset = read(table, formula="y ~ 1", expected=None, population="people", strata=["age"])
    np.testing.assert_allclose(dataset.exposure, [2, 10, 2, 30])
    assert list(dataset.cell) == [2, 2, 3, 3]
    np.testing.assert_allclose(RiskGrid(dataset).prediction.shares.toarray()[2, :2], [2 / 12, 10 / 12])
    read(table[:2], formula="y ~ 1", expected="people")
    assert "uses only 1 of the graph's 4 areas" in caplog.text


def test_a_wide_table_equals_the_long_one_and_errors_name_its_columns():
    long, graph = mb.load_sids()
    wide = long.pivot(index="FIPS", columns="PERIOD", values=["SID", "BIR"]).loc[list(graph.ids)]
    wide.columns = [name + period for name, period in wide.columns]
    layout = {period: {"SID": f"SID{period}", "BIR": f"BIR{period}"} for period in ("74", "79")}
    columns = {"area": "FIPS", "outcome": "PERIOD", "wide": layout, "expected": None, "population": "BIR"}
    dataset = read(wide, graph, "SID ~ 0 + PERIOD", **columns)
    assert (dataset.outcomes, dataset.terms) == (("74", "79"), ("PERIOD[74]", "PERIOD[79]"))
    np.testing.assert_allclose(dataset.exposure, long["EXP"])
    np.testing.assert_array_equal(dataset.lower, long["SID"])
    wide.iloc[4, 1] = -1
    with pytest.raises(mb.InputError, match='row 5, column "SID79"'):
        read(wide, graph, "SID ~ 1", **columns)


def test_numbered_outcomes_are_names_in_order_of_appearance():
    dataset = read(FRAME.assign(cause=[3, 1, 3, 1]), formula="y ~ 0 + cause", outcome="cause")
    assert (dataset.outcomes, dataset.terms) == (("3", "1"), ("cause[3]", "cause[1]"))


def test_too_many_outcomes_or_outcomes_spelled_two_ways():
    with pytest.raises(mb.InputError, match="names 80 outcomes, and the limit is 64"):
        read(pd.concat([FRAME] * 20).assign(cause=range(80)), outcome="cause")
    for twin in ("lung", "Lung.", "\uff2cung"):
        with pytest.raises(mb.InputError, match="look alike"):
            read(FRAME.assign(cause=["Lung", twin] * 2), outcome="cause")
    assert len(read(FRAME.assign(cause=["HER2+", "HER2-"] * 2), outcome="cause").outcomes) == 2


def test_a_count_above_its_trials():
    with pytest.raises(mb.InputError, match='row 3, column "y": "7" is above the number of trials'):
        read(FRAME.assign(n=[2000, 5, 6, 20]), family="binomial", expected=None, trials="n")


def test_huge_covariates_give_the_same_model_as_rescaled_ones(x64):
    from mbym_jax.sampling.coordinates import Coordinates

    from samples import counts, jit

    results = []
    for factor in (1, 1e6):
        _, dataset, model = problem(counts().assign(x=lambda table, factor=factor: (table["x"] + 3) * factor))
        coordinates = Coordinates(model)
        values, log_prior = jit(coordinates.decode)(np.cos(np.arange(coordinates.size)))
        results.append([*dataset.design @ values["beta"], log_prior])
    np.testing.assert_allclose(*results, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "terms", "last"),
    [
        ("y ~ log(E)", ("Intercept", "log(E)"), np.log(9.75)),
        ("y ~ 0 + np.sqrt(`año medio` ** 2)", ("sqrt(año medio ** 2)",), 1),
        ("y ~ I(Obs.Lung / E) - 1", ("I(Obs.Lung / E)",), 2 / 9.75),
        ("y ~ 0 + C:log", ("C:log",), 12),
        ("y ~ C(Obs.Lung)", ("Intercept", "C(Obs.Lung)[T.2.0]"), 1),
    ],
)
def test_formulas(formula, terms, last):
    dataset = read(FRAME.assign(**{"Obs.Lung": [1, 1, 2, 2], "C": 3, "log": 4}), formula=formula)
    assert dataset.terms == terms
    assert dataset.design[-1, -1] == pytest.approx(last)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ E + I(2 * E)", r'"E", "I\(2 \* E\)" are collinear'),
        ("y ~ log(y)", r"row 2: the term log\(y\) comes to -inf"),
        ("y ~ Ee", 'no column "Ee"'),
        ("log(y) ~ 1", "must be one column"),
        ("y", "must be one column"),
        ("y ~ E +", "formula"),
        ("y ~ f(area)", "Write the model as the function"),
        ("y ~ open('written', 'w')", r"calls open\(\)"),
        ("y ~ I(E.to_csv('written'))", "calls E.to_csv"),
        ("y ~ I((E).to_csv('written'))", "calls .to_csv"),
        ("y ~ {`E`.__class__}", "no column"),
        ("y ~ I(E[0])", "may hold only"),
        ("y ~ I(E + 9**9**9)", "may hold only"),
        ("y ~ poly(E, 99999999)", "may hold only"),
    ],
)
def test_formulas_cannot_run_code_and_faults_are_named(formula, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mb.InputError, match=message):
        read(FRAME, formula=formula)
    assert not list(tmp_path.iterdir())
