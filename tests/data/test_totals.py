"""Rows that add up others are never fitted in silence, and other rows are never left out."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.leaving_out import joined_rows
from mbym_jax.settings import Settings

from brought_tables import GRAPH, IDS, brought, read, saved


def strata(seed=0, mean=30, **levels):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(itertools.product(IDS, *levels.values()), columns=["area", *levels])
    expected = (rng.uniform(0.5, 1.5, len(frame)) * mean).round(1)
    return frame.assign(y=rng.poisson(expected), E=expected)


def with_total(frame, **marks):
    keys = [name for name in frame if name not in ("y", "E", *marks)]
    sums = frame.groupby(keys)[["y", "E"]].sum().reset_index() if keys else frame[["y", "E"]].sum().to_frame().T
    return pd.concat([frame, sums.assign(**marks)], ignore_index=True)


SEXES = strata(sex=["M", "F"])
CROSSED = strata(sex=["M", "F"], age=["0-39", "40-64", "65+"], year=[2019, 2020])


def assert_parts(dataset, parts):
    assert (len(dataset.lower), dataset.lower.sum()) == (len(parts), parts["y"].sum())


def test_the_total_rows_of_a_mortality_export(caplog):
    assert brought("subtotal_rows_a").lower.sum() == 1059
    assert '12 rows with "Total" in "Notes" (rows 5, 9, 13, 17, ...)' in caplog.text
    assert brought("subtotal_rows_a", totals="keep").lower.sum() == 2118
    with pytest.raises(mb.InputError, match='totals = "yes" is not known'):
        brought("subtotal_rows_a", totals="yes")


@pytest.mark.parametrize("label", ["Total", "Both sexes", "Persons", "Ambos sexos", "Insgesamt", "T", "", None, 0, "Z"])
def test_a_total_stratum_is_left_out_whatever_its_label(label, caplog):
    assert_parts(read(with_total(SEXES, sex=label).sample(frac=1, random_state=1)), SEXES)
    assert "12 rows with" in caplog.text


LAYOUTS = {
    "crossed": with_total(with_total(with_total(CROSSED, sex="Persons"), age="All ages"), year="2019-2020"),
    "coded": with_total(with_total(CROSSED, sex=9), age="999"),
    "one year only": pd.concat([with_total(CROSSED.query("year == 2019"), sex="All"), CROSSED.query("year == 2020")]),
    "nested": pd.concat(
        [
            CROSSED.assign(note=""),
            *(
                with_total(CROSSED, **dict.fromkeys(blank, ""))[len(CROSSED) :].assign(note="Total")
                for blank in (["year"], ["year", "age"], ["year", "age", "sex"], ["year", "age", "sex", "area"])
            ),
        ]
    ),
    "no column": with_total(CROSSED, sex=0, age=0, year=0)[["area", "y", "E"]],
    "two labels": pd.concat([with_total(CROSSED, sex="Persons"), with_total(CROSSED, sex="Total")[len(CROSSED) :]]),
    "no column, by year": with_total(CROSSED, sex=0, age=0).drop(columns=["sex", "age"]),
    "an id filled down": with_total(CROSSED, area="A12", sex="Total", age="", year=""),
    "grand total too": with_total(with_total(CROSSED, sex="Total"), area="Total"),
}


@pytest.mark.parametrize("table", LAYOUTS.values(), ids=LAYOUTS)
def test_totals_of_several_kinds(table, caplog):
    assert_parts(read(table), CROSSED)
    assert "may be" not in caplog.text


@pytest.mark.parametrize("label", ["Total", "TOTAL GERAL", "", "England"])
def test_a_grand_total_is_left_out(label, caplog):
    assert_parts(read(with_total(strata(), area=label)), strata())
    assert "1 row with" in caplog.text


def test_an_export_with_a_total_and_a_source(tmp_path):
    rows = "".join(f'"{area}";{at or "-"}\n' for at, area in enumerate(IDS))
    path = saved(tmp_path, f' Óbitos por Município\n"area";"y"\n{rows}"Total";66\n Fonte: SIM\n'.encode("latin-1"))
    assert list(read(path, expected=None, suppressed={"-": [0, 0]}).lower) == list(range(12))


def test_totals_of_rounded_hidden_and_rare_counts():
    table = with_total(SEXES, sex="Total")
    assert len(read(table.assign(y=(table["y"] / 5).round() * 5)).lower) == 24
    assert len(read(table.assign(y=table["y"].astype(object).mask(table["y"] < 28, "<28"))).lower) == 24
    rare = strata(mean=0.3, sex=["M", "F"])
    assert_parts(read(with_total(rare, sex="Total")), rare)


def test_an_area_that_has_only_its_total_keeps_it():
    table = with_total(SEXES, sex="Total")[2:]
    assert read(table).lower.sum() == SEXES["y"].sum()


def test_a_total_outcome(caplog):
    causes = strata(cause=["lung", "liver", "skin"])
    table = with_total(causes, cause="All cancers")
    assert read(table, "y ~ 0 + cause", outcome="cause").outcomes == ("lung", "liver", "skin")
    wide = table.pivot(index="area", columns="cause", values="y").reset_index().assign(E=100)
    assert len(read(wide, wide={name: {"y": name} for name in table["cause"].unique()}).outcomes) == 4
    assert "may be totals" in caplog.text
    caplog.clear()
    some = table.query("cause != 'skin'")
    assert len(read(some, outcome="cause").outcomes) == 3
    assert '"All cancers" in "cause" (rows 25, 26, 27, 28, ...) may be totals' in caplog.text


def test_suspects_are_named_and_dropped_on_request(caplog):
    men = with_total(SEXES, sex="Total").query("sex != 'F'")
    assert len(read(men).lower) == 24
    assert '12 rows with "Total" in "sex"' in caplog.text
    assert len(read(men, totals="drop").lower) == 12
    one = pd.concat([SEXES, with_total(SEXES, sex="")[24:25]]).drop(columns="sex")
    assert len(read(one).lower) == 25
    assert "1 row with no label (row 25) may be a total" in caplog.text


def test_an_area_of_the_map_that_adds_up_the_others_is_named(caplog):
    assert len(read(with_total(strata()[:11], area="A12")).lower) == 12
    assert '1 row with "A12" in "area" (row 12) may be a total' in caplog.text


def test_what_only_looks_like_a_total_is_read_in_silence(caplog):
    assert_parts(read(SEXES.assign(age="All ages", race="Total")), SEXES)
    leukaemias = strata(cause=["ALL", "AML", "CLL"])
    assert_parts(read(leukaemias, outcome="cause"), leukaemias)
    by_sex = strata(cause=["lung", "breast"]).assign(sex=["Persons", "Female"] * 12)
    assert_parts(read(by_sex, outcome="cause"), by_sex)
    graph = mb.Graph.from_adjacency(GRAPH.adjacency, ["Total", *IDS[1:]])
    assert_parts(read(SEXES.replace("A01", "Total"), graph=graph), SEXES)
    assert_parts(read(SEXES.replace("A01", "Total"), graph=graph, order="rows"), SEXES)
    assert "total" not in caplog.text


@pytest.mark.parametrize("mean", [0.2, 1, 5, 40])
def test_chance_sums_are_data(mean, caplog):
    config = Settings.from_keywords({"table": "", "area": "area", "formula": "y ~ 1", "file": GRAPH, "expected": "E"})
    for seed in range(40):
        # The last period is as long as the others together, so its expected count is their sum.
        table = strata(period=["a", "b", "c"]).assign(E=[mean, mean, 2 * mean] * 12)
        table["y"] = np.random.default_rng(seed).poisson(table["E"])
        assert len(joined_rows(Table.from_frame(table), config, None, True)[0]) == 36
    assert caplog.text.count("may be") <= 1
