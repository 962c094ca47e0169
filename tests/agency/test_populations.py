"""``population_table`` and ``absent``."""

import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb

from agency_tables import AGES, WEEKS, advice, agency, counts_by, grid, problem_of, read, running, true_counts
from brought_tables import IDS, saved

FULL = grid(0.6, sex=["M", "F"], age=AGES, year=[2019, 2020, 2021])
FULL.loc[FULL["area"] == "A07", "y"] = 0
PEOPLE, TALLY = FULL.drop(columns="y"), FULL.query("y > 0").drop(columns="pop")
CELL = ("area", "sex", "age", "year")
KEYS = {"strata": ["sex", "age"], "time": "year", "population_table": PEOPLE}
ZERO = KEYS | {"absent": "zero"}


def expected_by(dataset, *columns):
    return dict(zip(counts_by(dataset, *columns), dataset.exposure, strict=True))


def assert_same(dataset, frame, columns=CELL):
    """The counts are the frame's, and the expected counts are standardised by hand."""
    strata = frame.groupby([name for name in ("cause", "sex", "age") if name in frame])
    expected = frame["pop"] * strata["y"].transform("sum") / strata["pop"].transform("sum")
    assert len(dataset.lower) == len(frame)
    assert counts_by(dataset, *columns) == true_counts(frame, *columns)
    assert expected_by(dataset, *columns) == pytest.approx(true_counts(frame.assign(y=expected), *columns))


def test_absent_strata_are_counted_and_the_advice_restores_them(caplog):
    agency("absent_strata")
    assert "no row for 22 of the 48 pairs of an area and a stratum" in caplog.text
    keys = advice(caplog.text, "absent")
    with pytest.raises(mb.InputError, match="Set population_table"):
        agency("absent_strata", **keys)
    people = grid(ids=[f"Q{at:02}" for at in range(1, 13)], age=AGES).rename(columns={"area": "id"})
    people = people.drop(columns="y").assign(pop=[2000, 4000, 3000, 1000] * 12)
    caplog.clear()
    dataset = agency("absent_strata", population_table=people, **keys)
    np.testing.assert_allclose(np.bincount(dataset.area, dataset.exposure), 46 / 12)
    assert "26 used, 0 left out, 22 added with no case" in dataset.read[0]
    assert not caplog.text


@pytest.mark.parametrize(
    ("formula", "keys"), [("y ~ 1", {"strata": ["sex", "age"]}), ("y ~ sex * age", {}), ("y ~ iid(age)", {})]
)
def test_a_tally_is_named_however_its_strata_are_modelled(formula, keys, caplog):
    read(FULL.query("y > 0"), formula, time="year", **keys)
    assert "pairs of an area and a stratum" in caplog.text
    assert 'absent = "zero"' in caplog.text
    caplog.clear()
    read(FULL, formula, time="year", **keys)
    assert "no row" not in caplog.text


def test_zeros_are_not_advised_for_rows_that_were_hidden_or_are_absent_by_right(caplog):
    read(grid(12, age=AGES).query("y >= 10"), strata=["age"])
    read(FULL[3:], strata=["sex", "age"])
    assert caplog.text.count("pairs of an area and a stratum") == 2
    assert "absent =" not in caplog.text
    caplog.clear()
    cancers = grid(2, cause=["breast", "lung"], sex=["M", "F"]).query("cause == 'lung' or sex == 'F'")
    read(cancers, outcome="cause", strata=["sex"])
    assert not caplog.text


def test_populations_are_joined_whatever_their_order_and_format(tmp_path, caplog):
    people = PEOPLE.sample(frac=1, random_state=0).assign(sex=lambda frame: frame["sex"].str.lower(), flag="e")
    path = saved(tmp_path, people.assign(pop=people["pop"].map("{:,}".format)).to_csv(index=False, sep="\t"), "p.tsv")
    keys = KEYS | {"population_table": path, "decimal": "."}
    assert_same(read(FULL.drop(columns="pop").assign(flag="p"), **keys), FULL)
    assert "the tables are joined without it" in caplog.text


def test_one_workbook_holds_both_tables(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        TALLY.to_excel(book, sheet_name="Deaths", index=False)
        PEOPLE.to_excel(book, sheet_name="People", index=False)
    keys = ZERO | {"population_table": tmp_path / "book.xlsx"}
    assert_same(read(tmp_path / "book.xlsx", sheet="Deaths", **keys), FULL)


def test_absent_rows_come_from_the_populations_and_nothing_else_does(caplog):
    total = PEOPLE.groupby(["area", "sex", "year"], as_index=False)["pop"].sum().assign(age="Total")
    others = [total, PEOPLE.query("year == 2019").assign(year=2018), PEOPLE.query("area == 'A01'").assign(area="B")]
    assert_same(read(TALLY, **ZERO | {"population_table": pd.concat([*others, PEOPLE])}), FULL)
    assert not caplog.text


def test_a_stratum_without_any_case_is_added_and_named(caplog):
    full = FULL.assign(y=FULL["y"].mask(FULL["age"] == "0-14", 0))
    tally = full.query("y > 0").drop(columns="pop")
    assert_same(read(tally, **ZERO), full)
    assert_same(read(tally, **ZERO, **advice(caplog.text, "rows")), full.query("age != '0-14'"))
    assert_same(read(TALLY.query("sex == 'F'"), **ZERO), FULL.query("sex == 'F'"))


@pytest.mark.parametrize(
    ("rows", "query"),
    [
        ("year > 2019 & age != '65+'", "year > 2019 and age != '65+'"),
        ("year == max(year)", "year == 2021"),
        ("!(area == 'A02' & sex == 'F')", "not (area == 'A02' and sex == 'F')"),
        ("pop > 7000", "pop > 7000"),
        ("region == 'north'", "area < 'A08'"),
        ("cause == 'lung'", "y >= 0"),
        ("cause == 'lung' & flag != 'unreliable'", "y != 3"),
    ],
)
def test_what_rows_leaves_out_does_not_come_back_as_zeros(rows, query):
    tally = TALLY.assign(cause="lung", flag=np.where(TALLY["y"] == 3, "unreliable", ""))
    tally["region"] = np.where(tally["area"] < "A08", "north", "south")
    if "cause" in rows:
        tally = pd.concat([tally, FULL[::2].drop(columns="pop").assign(cause="skin", y=1, flag="")])
    assert_same(read(tally, rows=rows, **ZERO), FULL.query(query))


def test_totals_and_rows_off_the_map_need_no_population_and_are_not_added():
    total = TALLY.groupby(["area", "age", "year"], as_index=False)["y"].sum().assign(sex="9")
    both = PEOPLE.groupby(["area", "age", "year"], as_index=False)["pop"].sum().assign(sex="9")
    tally = pd.concat([TALLY, total, TALLY[:1].assign(area="abroad")])
    for people in (PEOPLE, pd.concat([PEOPLE, both])):
        assert_same(read(tally, off_map="drop", **ZERO | {"population_table": people}), FULL)


def test_each_outcome_and_month_gets_its_years_populations():
    months = ["2019-11", "2019-12", "2020-01", "2020-02"]
    full = grid(0.7, cause=["a", "b"], age=AGES, month=months).drop(columns="pop")
    people = grid(age=AGES, year=["2019", "2020", "2021"]).drop(columns="y")
    full = full.assign(year=full["month"].str[:4]).merge(people)
    keys = {"outcome": "cause", "time": "month", "strata": ["age"], "population_table": people, "absent": "zero"}
    assert_same(read(full.query("y > 0").drop(columns="pop"), **keys), full, ("area", "cause", "age", "month"))


def test_added_rows_get_their_areas_covariates_or_an_error():
    income = dict(zip(IDS, np.linspace(1, 2, 12), strict=True))
    tally = TALLY.assign(income=TALLY["area"].map(income), age=pd.Categorical(TALLY["age"], AGES[::-1]))
    with pytest.raises(mb.InputError, match='adds a row for area "A07", and its "income" is not known'):
        read(tally, "y ~ income", **ZERO)
    people = PEOPLE.assign(income=PEOPLE["area"].map(income))
    for keys in ({"population_table": people}, {"population_table": PEOPLE.query("area != 'A07'")}):
        dataset = read(tally, "y ~ income + age", **ZERO | keys)
        np.testing.assert_allclose(dataset.design[:, 1], 1 + dataset.area / 11)
        assert dataset.terms[2] == "age[T.45-64]"


def test_a_tracker_that_lists_only_changes_and_populations_in_columns():
    weekly = grid(1, week=WEEKS)
    people = weekly.pivot(index="area", columns="week", values="pop").reset_index()
    tracker = running(weekly)[weekly["y"] > 0].drop(columns="pop")
    keys = {"time": "week", "time_columns": {"pop": "{time}"}, "cumulative": True, "absent": "zero"}
    dataset = read(tracker, population_table=people, **keys)
    assert counts_by(dataset, "area", "week") == true_counts(weekly, "area", "week")
    assert dataset.table["pop"].sum() == weekly["pop"].sum()


def test_a_count_that_the_join_would_repeat():
    deaths, people = grid().drop(columns="pop"), grid(sex=["M", "F"]).drop(columns="y")
    with pytest.raises(mb.InputError, match=r'row 1: its count would be repeated for 2 rows .* differ in "sex"'):
        read(deaths, population_table=people)
    total = people.groupby("area", as_index=False)["pop"].sum()
    people = pd.concat([people, total.assign(sex="Persons")])
    with pytest.raises(mb.InputError) as refusal:
        read(deaths, population_table=people)
    dataset = read(deaths, population_table=people, **advice(refusal.value, "rows"))
    assert (list(dataset.lower), list(dataset.table["pop"])) == (list(deaths["y"]), list(total["pop"]))


def test_counts_and_populations_of_one_name():
    deaths, people = grid().drop(columns="pop"), grid().drop(columns="y").rename(columns={"pop": "y"})
    with pytest.raises(mb.InputError, match="names both") as refusal:
        read(deaths, population="y", population_table=people)
    assert 'wide = { all = { cases = "y" } }' in str(refusal.value)
    dataset = read(deaths, "cases ~ 1", population="y", population_table=people, wide={"all": {"cases": "y"}})
    assert (list(dataset.lower), list(dataset.table["y"])) == (list(deaths["y"]), list(people["y"]))


@pytest.mark.parametrize(
    ("people", "message"),
    [
        (PEOPLE.replace("65+", "65 plus"), r'no row with age "65\+", but "0-14", "15-44", "45-64", "65 plus"'),
        (PEOPLE[1:], 'no row with area "A01" and sex "M"'),
        (PEOPLE.drop(columns="age"), 'population_table has no column "age"'),
        (PEOPLE.drop(columns="pop"), 'population_table has no column "pop"'),
        (pd.concat([PEOPLE, PEOPLE[:1]]), "which nothing tells apart"),
        (PEOPLE.assign(pop=PEOPLE["pop"].astype(object).mask(PEOPLE.index == 4, ":")), "population_table, row 5"),
    ],
)
def test_a_faulty_table_of_populations(people, message):
    with pytest.raises(mb.InputError, match=message):
        read(FULL.drop(columns="pop"), **KEYS | {"population_table": people})


def test_a_row_without_a_population_is_not_lost_to_a_condition_on_it():
    with pytest.raises(mb.InputError, match='no row with area "A01"'):
        read(FULL.drop(columns="pop"), rows="pop > 0", **KEYS | {"population_table": PEOPLE[1:]})


def test_any_change_of_the_populations_changes_the_fingerprint():
    tables = (PEOPLE, PEOPLE.assign(pop=2 * PEOPLE["pop"]), PEOPLE.assign(pop=PEOPLE["pop"] + (PEOPLE.index == 5)))
    assert len({problem_of(TALLY, **ZERO | {"population_table": people}).fingerprint() for people in tables}) == 3


def test_a_first_period_without_any_case_is_named_and_one_zero_brings_it_in(caplog):
    full = grid(0.3, year=[2019, 2020, 2021])
    full["y"] *= full["year"] > 2019
    keys = {"time": "year", "population_table": full.drop(columns="y"), "absent": "zero"}
    assert len(read(full.query("y > 0"), **keys).lower) == 24
    assert 'also has the periods "2019"' in caplog.text
    dataset = read(pd.concat([full[:1], full.query("y > 0")]), **keys)
    assert counts_by(dataset, "area", "year") == true_counts(full, "area", "year")
