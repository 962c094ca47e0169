"""Units, footnote marks, markers of missing values, and column names in another case."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb
from mbym_jax.data.areas.ids import locate
from mbym_jax.data.tables.table import Table

from brought_tables import GRAPH, IDS, agency, brought, read, saved
from samples import problem

FRAME = pd.DataFrame({"area": IDS[:4], "y": [3, 0, 7, 12], "E": [2.5, 1.5, 6, 9]})


def test_per_cent_signs_give_one_slope(caplog):
    dataset = brought("number_as_factor_a")
    assert dataset.terms == ("Intercept", "poverty")
    assert list(dataset.design[:3, 1]) == [26.2, 22.8, 20.5]
    assert caplog.text.count('"26.2%" is read as 26.2') == 1


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("12.5%|7%|0|-1.25 %", [12.5, 7, 0, -1.25]),
        ("12,5 %|7\u00a0%|0,5\u202f%|100 %", [12.5, 7, 0.5, 100]),
        ("%12,5|%7|%3|%4", [12.5, 7, 3, 4]),
        ("$52,300|$48,100|$7,000|$999", [52300, 48100, 7000, 999]),
        ("-$5|($1,200)|$-3.50|$ (7)", [-5, -1200, -3.5, -7]),
        ("$52,300|48,100|(300)|5", [52300, 48100, -300, 5]),
        ("1.234,50 €|12 €|€ 3,5|1 200,-€", [1234.5, 12, 3.5, 1200]),
        ("52.300 €|48.100 €|7.000 €|999 €", [52300, 48100, 7000, 999]),
        ("£1,200|£3|£0.50|£12", [1200, 3, 0.5, 12]),
        ("R$ 1.200,00|R$ 3,00|R$ 4,10|R$ 5", [1200, 3, 4.1, 5]),
        ("CHF 1'200|CHF 3|CHF 4|CHF 5", [1200, 3, 4, 5]),
        ("₹1,23,456|₹3|₹4|₹5", [123456, 3, 4, 5]),
        ("$52K|$48.5K|$7K|$9K", [52, 48.5, 7, 9]),
        ("5 km|12 km|3km|40 km", [5, 12, 3, 40]),
        ("5 km²|12 km²|3 km²|40 km²", [5, 12, 3, 40]),
        ("9.1 µg/m³|12 µg/m³|3 µg/m³|4 µg/m³", [9.1, 12, 3, 4]),
        ("41.5 years|39 years|44.2 years|50 years", [41.5, 39, 44.2, 50]),
        ("12.3*|4.5**|6†|7", [12.3, 4.5, 6, 7]),
        ("12.3 p|4.5 bep|6.1e|7.25 u", [12.3, 4.5, 6.1, 7.25]),
        ("12.3 (Unreliable)|4.5 (Unreliable)|6.0 (Unreliable)|70.1", [12.3, 4.5, 6, 70.1]),
        ("12.3%*|4.5%|6% [u]|7%", [12.3, 4.5, 6, 7]),
    ],
)
def test_numbers_with_units_and_marks_are_numbers(cells, values, caplog):
    dataset = read(FRAME.assign(x=cells.split("|")), "y ~ x")
    assert dataset.terms == ("Intercept", "x")
    assert list(dataset.design[:, 1]) == values
    assert "is read as" in caplog.text


@pytest.mark.parametrize(
    "cells",
    [
        "0-4|5-9|85+|0-4",
        "1st|2nd|3rd|1st",
        "1 (low)|2 (mid)|3 (high)|1 (low)",
        "1a|1b|2b|1a",
        "1|2a|2b|1",
        "7 d|14 d|28 d|7 d",
        "Q1|Q2|Q3|Q1",
    ],
)
def test_names_with_digits_stay_a_factor(cells):
    assert len(read(FRAME.assign(x=cells.split("|")), "y ~ x").terms) == 3


@pytest.mark.parametrize("cells", ["12%|0.13|14%|15%", "$5|€6|$7|$8", "5 km|300 m|7 km|8 km", "$1.2M|$900K|$2M|$3M"])
def test_mixed_units_are_refused(cells):
    with pytest.raises(mb.InputError, match=r'row 2, column "x".*same unit'):
        read(FRAME.assign(x=cells.split("|")), "y ~ x")


@pytest.mark.parametrize("column", ["y", "E"])
def test_a_count_or_an_exposure_in_per_cent_is_refused(column):
    with pytest.raises(mb.InputError, match=rf'row 1, column "{column}": "3%" has a unit'):
        read(FRAME.assign(**{column: ["3%", "4%", "7%", "12%"]}))


@pytest.mark.parametrize("cells", [["<0.5", "<1.5", ">9", "2"], pd.Categorical(["1.5%", "2%", "3%", "4%"])])
def test_a_factor_of_what_look_like_numbers_is_named(cells, caplog):
    read(FRAME.assign(x=cells), "y ~ C(x)")
    assert "look like numbers" not in caplog.text
    read(FRAME.assign(x=cells), "y ~ x")
    assert '"x" is taken as a factor with 4 levels' in caplog.text


@pytest.mark.parametrize(
    ("case", "marker", "meaning"), [("marker_advice_a", "-", "zero"), ("marker_advice_c", "Suppressed", "under 10")]
)
def test_advice_on_a_marker_offers_no_range_as_known(case, marker, meaning):
    with pytest.raises(mb.InputError, match=rf'row 4.*{meaning}.*\[0, 0\].*missing = \["{marker}"\]') as error:
        brought(case)
    assert "[1, 4]" not in str(error.value)
    assert list(brought(case, suppressed={marker: [0, 0]}).response[[2, 7]]) == [0, 0]
    assert list(np.flatnonzero(~brought(case, missing=[marker]).informative)) == [2, 7]


@pytest.mark.parametrize(
    ("marker", "meaning", "limits"),
    [("\u2013", "zero", [0, 0]), ("SUPPRESSED", "under 10", [0, 9]), ("[c]", "differ between publishers", [1, 7])],
)
def test_other_spellings_of_a_marker_get_its_advice_and_then_their_range(tmp_path, marker, meaning, limits):
    path = saved(tmp_path, f"E;y;area\n2,5;12;A01\n1,5;{marker};A02\n4;3;A03\n")
    with pytest.raises(mb.InputError, match=rf"row 3.*{meaning}") as error:
        read(path)
    assert "[1, 4]" not in str(error.value)
    dataset = read(path, suppressed={marker: limits})
    assert np.column_stack([dataset.lower, dataset.upper]).tolist() == [[12, 12], limits, [3, 3]]


def test_declared_markers_are_missing_in_every_column_but_the_ids(tmp_path, caplog):
    graph = mb.Graph.from_edges([("1", "99")], ids=["1", "99", "3"])
    path = saved(tmp_path, "area,y,E,x\n1,:,:,1\n99,4,2.5,-999.0\n3,99,99.0,2\n")
    with pytest.raises(mb.InputError, match=r'":" is not a count. It often means not available'):
        read(path, graph=graph)
    dataset = read(path, graph=graph, missing=[":", 99])
    np.testing.assert_array_equal([dataset.lower, dataset.exposure], [[np.nan, 4, np.nan], [np.nan, 2.5, np.nan]])
    with pytest.raises(mb.InputError, match=r'row 3, column "x": "-999.0" is a missing covariate'):
        read(path, "y ~ x", graph, missing=[":", -999])
    with pytest.raises(mb.InputError, match="in both missing and suppressed"):
        read(path, graph=graph, missing=[":"], suppressed={":": [1, 2]})
    with pytest.raises(mb.InputError, match="list of texts or numbers"):
        read(path, graph=graph, missing=[[1]])
    assert np.isnan(read(FRAME.assign(y=[3, -999, 7, 1]), missing=["-999"]).lower[1])
    read(FRAME.assign(x=[3, -999, 7, 1]), "y ~ x")
    assert "set missing = [-999]" in caplog.text


def test_columns_are_found_in_another_case(tmp_path, caplog):
    text = "Deaths, 2020\nAREA,NAME,CAUSE,DEATHS,EXP,X\n" + "".join(
        f"{area},n{at},{3 - at % 2},{at + 2},2.5,{at * at}\n" for at, area in enumerate(IDS[:5])
    )
    settings = {"expected": "exp", "area_name": "name", "outcome": "Cause", "latent": "iid"}
    settings, dataset, _ = problem(saved(tmp_path, text), GRAPH, "deaths ~ 0 + cause + x", **settings)
    assert dataset.terms == ("cause[3]", "cause[2]", "x")
    assert list(dataset.table[dataset.response_name]) == list("23456")
    assert dataset.table[dataset.column_named(settings.data.area_name)][1] == "n1"
    assert caplog.text.count('column "EXP" is taken for "exp"') == 1
    wide = {"a": {"y": "deaths"}, "b": {"y": "x"}}
    assert read(tmp_path / "cases.csv", "Y ~ 1", expected="exp", wide=wide).lower.sum() == 20 + 30


def test_full_width_digits_a_closing_minus_and_bare_brackets():
    table = Table.from_frame(pd.DataFrame({"x": ["\uff11\uff12\uff0e\uff15", "1.5-"], "z": ["2.5", "(1.5)"]}))
    assert list(table.numbers("x")) == [12.5, -1.5]
    with pytest.raises(mb.InputError, match="negative or a doubtful"):
        table.numbers("z")


def test_which_columns_are_decorated():
    table = Table.from_frame(
        pd.DataFrame({"a": ["5 km", "300 m"], "b": ["1", "1*"], "c": ["1", "2.5"], "d": ["x", "y"]})
    )
    assert [table.is_decorated(name) for name in "abcd"] == [True, True, False, False]


def test_the_exact_name_wins_and_two_others_are_ambiguous():
    table = Table.from_frame(pd.DataFrame({"Pop": [1], "POP": [2]}))
    assert table.numbers("POP") == 2
    with pytest.raises(mb.InputError, match='"Pop", "POP" differ from it only in case'):
        table.column("pop")


@pytest.mark.slow
def test_simulate_replaces_a_response_in_another_case_but_not_a_coordinate():
    settings = {"area": "area", "expected": "e", "latent": "iid", "intercept": 0.0, "sigma": 0.1}
    table = mb.simulate("y ~ 1", FRAME.rename(columns=str.upper), GRAPH, **settings)[0].table
    assert list(table.columns) == ["AREA", "y", "E"]
    table = mb.simulate("y ~ 1", FRAME.drop(columns="y").assign(Y=40.5), GRAPH, **settings)[0].table
    assert (table["Y"] == 40.5).all()


def test_flags_that_are_glued_to_counts(caplog):
    dataset = agency("glued_flags")
    assert (dataset.lower[[2, 7]].tolist(), dataset.lower.sum()) == ([209, 187], 2417)
    assert '"209p" is read as 209' in caplog.text


@pytest.mark.parametrize(
    "cells",
    [
        "3|0|7b|1203",
        "3p|0p|7p|1203p",
        "3 p|0 ep|7 e|1203 bp",
        "3E|0|7|1 203P",
        "3|0u|7|1203",
        "3b|0b|7 u|1203b",
        "3(p)|0|7r|1203",
    ],
)
def test_other_flags_on_counts(cells):
    assert read(FRAME.assign(y=cells.split("|"))).lower.tolist() == [3, 0, 7, 1203]


def test_a_flag_without_a_number_is_a_marker():
    flagged = FRAME.assign(y=["12 p", ": c", "7 p", "9 p"])
    with pytest.raises(mb.InputError, match=r'missing = \[": c"\]'):
        read(flagged)
    np.testing.assert_array_equal(read(flagged, missing=[": c"]).lower, [12, np.nan, 7, 9])


def test_dots_for_thousands_ask_for_the_decimal_mark():
    with pytest.raises(mb.InputError, match=r'"2.969" may hold decimals or thousands.*decimal = ","'):
        agency("dotted_thousands")
    dataset = agency("dotted_thousands", decimal=",")
    assert dataset.exposure[3] == pytest.approx(233 * dataset.lower.sum() / 84035)


@pytest.mark.parametrize("cells", ["1.250|12|3.417|5", "2.969|10.299|918|1.409"])
def test_dots_for_thousands_in_a_workbook(tmp_path, cells):
    FRAME.assign(E=cells.split("|")).to_excel(tmp_path / "cases.xlsx", index=False)
    with pytest.raises(mb.InputError, match="may hold decimals or thousands"):
        read(tmp_path / "cases.xlsx")
    for decimal, written in ((",", cells.replace(".", "")), (".", cells)):
        assert read(tmp_path / "cases.xlsx", decimal=decimal).exposure.tolist() == list(map(float, written.split("|")))


@pytest.mark.parametrize(
    ("name", "cells", "other", "remedy"),
    [
        ("Einwohner", "2.969|10.299|1.409|44.257", "1", 'set decimal = ","'),
        ("E", "2.969|10.299|7|44.257", "1", 'set decimal = ","'),
        ("E", "2.969|10.299|918|1.409", "1.5", "remove them"),
        ("E", "2.969|10.299|1.409|44.257", "1", None),
        ("E", "2.969|10.29|918|1.409", "1", None),
        ("E", "2.969|0.299|918|1.409", "1", None),
        ("E", "2.969|10.299|7|44.257", "1.5", None),
        ("pop", "2.969|10.299|44.257", "1.5", "remove them"),
    ],
)
def test_a_lesser_doubt_about_dots_is_named(name, cells, other, remedy, caplog):
    table = Table.from_frame(pd.DataFrame({name: cells.split("|"), "x": other}))
    assert table.numbers(name)[0] == 2.969
    assert f"mark thousands, {remedy}" in caplog.text if remedy else not caplog.text
    assert replace(table, decimal=",").parse(name)[0][0] == 2969


def test_ids_with_their_labels(caplog):
    dataset = agency("labelled_ids")
    assert (dataset.area.tolist(), dataset.lower.sum()) == (list(range(12)), 299)
    assert '"Q01:Upper Vale 1 (old code)" with "Q01"' in caplog.text


@pytest.mark.parametrize(
    "form", ["{}: {}", "{} - {}", "{} {}", "{}_{}", "{1} ({0})", "{1} [{0}]", "({}) {}", "{1}, {0}", "{}|{}"]
)
def test_other_ways_to_label_ids(tmp_path, form):
    names = ["Ávila", "l'Alcora (la Vella)", "Sector 3", "São João"]
    FRAME.assign(area=list(map(form.format, IDS[4:0:-1], names))).to_csv(tmp_path / "cases.csv", index=False)
    assert read(tmp_path / "cases.csv").area.tolist() == [4, 3, 2, 1]


def test_a_code_is_not_found_in_what_only_starts_like_one():
    assert locate(["North Yorkshire", "South Shields"], ["North", "South"]).tolist() == [-1, -1]
    assert locate(["5 and over", "1 to 4"], ["1", "5"]).tolist() == [-1, -1]
    assert locate(["A01", "A02 Total"], IDS).tolist() == [0, -1]
    assert locate(["1001 Alegría", "9999 Otro"], ["01001"]).tolist() == [0, -1]


def test_two_names_for_one_code_are_not_merged():
    with pytest.raises(mb.InputError, match='"A01:East", "A01:West" share the code "A01"'):
        read(FRAME.assign(area=["A01:East", "A01:West", "A02:Kent", "A03:Avon"]))
    assert read(FRAME.assign(area=["A01:East", "A01:East", "A02:Kent", "A03:Avon"])).area.tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("cells", "decimal", "remedy", "mended"),
    [
        (["1.203", "15", "7"], ".", 'set decimal = ","', {"decimal": ","}),
        (["1,203", "15", "7"], ",", 'set decimal = "."', {"decimal": "."}),
        (["1.203", "1.5", "7"], ".", "set fractional = true", {"decimal": ".", "fractional": True}),
    ],
)
def test_a_count_that_is_not_whole_gets_the_one_remedy_that_fits(cells, decimal, remedy, mended):
    table = pd.DataFrame({"area": ["1", "2", "3"], "cause": "a", "y": cells, "E": 10})
    with pytest.raises(mb.InputError, match=remedy) as caught:
        problem(table, formula="y ~ 1", decimal=decimal)
    assert str(caught.value).count(" set ") == 1
    assert problem(table, formula="y ~ 1", **mended).dataset.lower[0] == (1.203 if "fractional" in mended else 1203)
