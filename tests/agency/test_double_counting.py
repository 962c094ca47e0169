"""Subtotals, subgroups, repeated rows and copied counts."""

import numpy as np
import pandas as pd
import pytest

from agency_tables import AGES, advice, agency, counts_by, grid, read, true_counts
from brought_tables import IDS, saved


def with_sum(frame, column, label, parts, summed=("y", "pop")):
    keys = [name for name in frame if name not in (column, *summed)]
    sums = frame[frame[column].isin(parts)].groupby(keys, as_index=False)[list(summed)].sum()
    return pd.concat([frame, sums.assign(**{column: label})], ignore_index=True)


def test_a_band_beside_its_own_bands(caplog):
    assert agency("partial_subtotal").lower.sum() == 5699
    assert '12 rows with "Y_GE85" in "age", beside "Y85-89", "Y_GE90"' in caplog.text
    assert agency("partial_subtotal", **advice(caplog.text, "totals")).lower.sum() == 10811


BANDS = [f"{age} bis {age + 4}" for age in range(0, 90, 5)]
PARTS = grid(6, sex=["m", "w"], age=BANDS, year=[2020, 2021])
ONE = with_sum(PARTS, "age", "unter 15", BANDS[:3])
SUBTOTALS = {
    "one": ONE,
    "nested": with_sum(with_sum(with_sum(ONE, "age", "u65", BANDS[:13]), "age", "x", BANDS), "sex", "i", ["m", "w"]),
    "overlapping": with_sum(with_sum(PARTS, "age", "a", BANDS[2:6]), "age", "b", BANDS[4:9]),
    "in one year": ONE.query("age != 'unter 15' or year == 2021"),
    "rounded populations": ONE.assign(pop=ONE["pop"].round(-1)),
}


@pytest.mark.parametrize("table", SUBTOTALS.values(), ids=SUBTOTALS)
def test_subtotals_of_some_levels(table):
    dataset = read(table.sample(frac=1, random_state=0), strata=["sex", "age"], time="year")
    assert counts_by(dataset, "area", "sex", "age", "year") == true_counts(PARTS, "area", "sex", "age", "year")


def test_subtotals_of_hidden_counts_and_of_causes():
    hidden = ONE.assign(y=ONE["y"].astype(object).mask(ONE["y"] < 4, "<4"))
    assert len(read(hidden, strata=["sex", "age"], time="year").lower) == len(PARTS)
    causes = grid(cause=["C33", "C34", "C50", "I21"]).assign(pop=9000)
    dataset = read(with_sum(causes, "cause", "C33-C34", ["C33", "C34"], ["y"]), outcome="cause")
    assert dataset.outcomes == ("C33", "C34", "C50", "I21")


def test_a_subtotal_whose_bands_came_later_stays_where_it_is_alone():
    table = ONE.query("year == 2021 or age not in @BANDS[:3]")
    assert read(table, strata=["sex", "age"], time="year").lower.sum() == PARTS["y"].sum()


@pytest.mark.parametrize("mean", [0.15, 0.5, 3, 50])
def test_strata_that_add_up_by_chance_or_by_design_stay(mean, caplog):
    for seed in range(8):
        table = grid(mean, seed, age=BANDS[: 4 + 2 * seed])
        designed = table.assign(pop=[1000, 2000, 3000, *[4000] * (1 + 2 * seed)] * 12)
        designed["y"] = np.random.default_rng(seed).poisson(designed["pop"] * mean / 2000)
        for frame in (table, designed):
            assert len(read(frame, strata=["age"]).lower) == len(frame)
    assert not caplog.text


def test_a_few_rounded_counts_that_add_up_may_do_so_by_chance():
    """With 25 years there are 6,900 sums of two to hold against a third."""
    table = grid(8, ids=IDS[:6], year=range(2000, 2025)).assign(pop=1000)
    table["y"] *= 5
    first, second = (table.query(f"year == {year}")["y"].to_numpy() for year in (2008, 2012))
    table.loc[table["year"] == 2016, "y"] = first + second
    assert len(read(table).lower) == len(table)


def test_all_ages_beside_one_subgroup(caplog, as_advised):
    assert agency("drop_advice").lower.sum() == 2548
    assert "The subgroup is left out" in caplog.text
    caplog.clear()
    agency("drop_advice", totals=None)
    assert "drop" not in caplog.text.replace("drop_advice", "")
    assert as_advised("drop_advice", "rows", totals=None).lower.sum() == 2548


@pytest.mark.parametrize("alone", [0, 2])
def test_the_advice_on_a_subgroup_loses_no_case(alone, caplog):
    """``alone`` areas have the subgroup without its total."""
    persons = with_sum(grid(sex=["Hommes", "Femmes"]), "sex", "Ensemble", ["Hommes", "Femmes"])
    table = persons.query("sex == 'Femmes' or (sex == 'Ensemble' and area not in @IDS[:@alone])")
    read(table)
    dataset = read(table, **advice(caplog.text, "totals" if alone else "rows"))
    assert list(np.bincount(dataset.area, dataset.lower)) == list(table.groupby("area")["y"].max())


def test_rows_that_come_twice(caplog, as_advised):
    agency("duplicate_rows")
    assert 'with 76 cases (area "Q05"; age "0-14", "15-44", "45-64", "65+"' in caplog.text
    assert as_advised("duplicate_rows", "rows").lower.sum() == 1009


def test_two_downloads_that_overlap_in_a_year(tmp_path, caplog):
    table = grid(3, sex=["H", "M"], year=[2019, 2020, 2021])
    pd.concat([table.query("year < 2021"), table.query("year > 2019")]).to_parquet(tmp_path / "t.parquet", index=False)
    keys = {"time": "year", "rows": "sex == 'H'"}
    read(tmp_path / "t.parquet", "y ~ rw1(year)", **keys)
    assert "12 rows repeat an earlier one in every column" in caplog.text
    dataset = read(tmp_path / "t.parquet", "y ~ rw1(year)", **keys | advice(caplog.text, "rows"))
    assert counts_by(dataset, "area", "year") == true_counts(table.query("sex == 'H'"), "area", "year")


def test_two_versions_of_one_row(tmp_path, caplog):
    table = grid(age=AGES)
    read(saved(tmp_path, pd.concat([table, table[5:6].assign(y=3)], ignore_index=True).to_csv()), strata=["age"])
    assert '1 row has the area, stratum and population of an earlier one, with 3 cases (area "A02"' in caplog.text


def test_rows_that_repeat_by_right(caplog):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"area": rng.choice(IDS, 400), "sex": rng.choice(["M", "F"], 400), "pop": 1})
    read(people.assign(y=rng.integers(0, 2, 400)), "y ~ sex", family="binomial", population=None, trials="pop")
    read(people.assign(y=1), strata=["sex"])
    read(people.assign(y=rng.poisson(2, 400), pop=100), strata=["sex"])
    read(people.assign(y=rng.integers(1, 6, 400)), "y ~ sex", family="gaussian", population=None)
    read(grid(0.5, age=AGES, sex=["M", "F"]).assign(pop=500), strata=["age"])
    read(grid(0.5, age=AGES, sex=["M", "F"]).assign(pop=500).drop(columns="sex"), strata=["age"])
    assert "earlier one" not in caplog.text
    assert "copied" not in caplog.text


def test_a_count_that_a_join_has_copied(caplog):
    agency("repeated_count")
    assert 'is the same for every value of "age" in each area' in caplog.text
    assert "counts 2,788 cases, and there may be only 697" in caplog.text


@pytest.mark.parametrize(
    ("known", "keys", "over"),
    [
        (["sex", "year"], {"strata": ["sex", "age"], "time": "year"}, '"age"'),
        (["sex", "age"], {"strata": ["sex", "age"], "time": "year"}, '"year"'),
        (["year"], {"time": "year"}, '"age", "sex"'),
    ],
)
def test_counts_copied_over_any_column(known, keys, over, caplog):
    levels = {"sex": ["M", "F"], "age": AGES, "year": [2020, 2021]}
    deaths = grid(4, **{name: levels[name] for name in known}).drop(columns="pop")
    read(deaths.merge(grid(**levels).drop(columns="y")), **keys)
    assert f"every value of {over} in each area" in caplog.text
    assert f"only {deaths['y'].sum()}." in caplog.text


def test_rare_and_constant_counts_are_not_copies(caplog):
    for seed in range(10):
        read(grid(0.1 * (seed + 1), seed, sex=["M", "F"]), strata=["sex"])
    read(grid(age=AGES).assign(y=1), strata=["age"])
    read(grid(age=AGES).assign(y=np.repeat([0, 1, 0, 2] * 3, 4)), strata=["age"])
    assert "copied" not in caplog.text
