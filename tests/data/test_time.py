"""What ``time`` and ``time_format`` do to a dataset: its periods, its terms' levels, its totals and its notices."""

import numpy as np
import pandas as pd
import pytest
from term_tables import dataset, of_rows, panel, term

import mbym_jax as mb


def test_a_doubt_about_a_walk_that_is_not_the_time_is_settled_too(caplog):
    table = panel([98, 99, 0, 1])
    with pytest.raises(mb.InputError, match='"years" or time_format = "number"'):
        term("rw1(year)", table)
    assert term("rw1(year)", table, time_format="years").factors[0].levels.names == ("98", "99", "0", "1")
    assert term("rw1(year)", table, time_format="number").factors[0].levels.names == ("0", "1", "98", "99")
    assert "plain numbers" not in caplog.text
    term("rw1(year)", table, time_format="%d/%m/%Y")
    assert "it is read as plain numbers" in caplog.text


def test_time_in_a_workbook(tmp_path):
    months = pd.to_datetime(["2020-03-01", "2019-12-01", "2020-01-01"])
    panel(months).to_excel(tmp_path / "cases.xlsx", index=False)
    periods = dataset("1", tmp_path / "cases.xlsx", time="year").periods
    assert periods.labels == {"year": ("2019-12-01", "2020-01-01", "2020-03-01")}
    assert (periods.values.tolist(), periods.row[:3].tolist()) == ([0, 1, 3], [2, 0, 1])


def test_the_format_serves_a_walk_that_needs_it_and_no_other():
    table = panel(["01/02/2019", "01/03/2019", "01/05/2019"]).assign(age=lambda rows: rows.index % 3 * 10)
    dates, ages = dataset("rw1(year) + rw1(age)", table, time_format="%d/%m/%Y").effects
    assert dates.factors[0].levels.values.tolist() == [0, 1, 3]
    assert ages.factors[0].levels.values.tolist() == [0, 10, 20]


def test_terms_on_the_time_share_its_levels():
    table = panel(["Dec 2019", "Feb 2020", "Jan 2020"])
    data = dataset("iid(year) + icar(area, by=year)", table, time="YEAR")
    assert data.periods.labels == {"year": ("Dec 2019", "Jan 2020", "Feb 2020")}
    assert data.effects[0].factors[0].levels.labels == data.effects[1].by.labels == data.periods.labels
    assert of_rows(data.periods) == list(table["year"])


def test_a_missing_period():
    with pytest.raises(mb.InputError, match=r'row 2, column "year": .* is a missing period'):
        dataset("1", panel([2019, None, 2020]), time="year")


def test_several_rows_for_an_area_are_normal_with_time_or_terms(caplog):
    table = panel([2018, 2019, 2020])
    dataset("1", table, time="year")
    dataset("rw1(year)", table)
    assert not caplog.text
    dataset("1", pd.concat([table, table[:1]]), time="year")
    assert "up to 2 rows for one area, outcome and period" in caplog.text
    dataset("1", panel()[2:], time="year")
    assert "no row for 2 pairs of an area and a period" in caplog.text
    assert 'The longest is from "2017" to "2019"' in caplog.text


@pytest.mark.parametrize("label", ["Total", "2016-2021", None])
def test_a_total_over_periods_is_left_out(label, caplog):
    table = panel().drop(columns="x")
    totals = table.groupby(["cause", "area", "region"], as_index=False)[["y", "E"]].sum().assign(year=label)
    data = dataset("rw1(year)", pd.concat([table, totals]), time="year")
    assert (data.periods.names, data.lower.tolist()) == (("2016", "2017", "2019", "2021"), table["y"].tolist())
    assert "24 rows" in caplog.text


def test_a_population_is_standardised_over_all_periods_unless_they_are_strata():
    table = panel()
    for strata in ([], ["year"]):
        sums = table.groupby(["cause", *strata])[["y", "E"]].transform("sum")
        data = dataset("rw1(year)", table, time="year", expected=None, population="E", strata=strata or None)
        np.testing.assert_allclose(data.exposure, table["E"] * sums["y"] / sums["E"])


def test_bins_of_dates_are_named_by_their_ends():
    levels = term("rw1(year, bins=3)", panel([f"2019-0{month}" for month in range(1, 7)])).factors[0].levels
    assert levels.names == ("2019-01 to 2019-02", "2019-03 to 2019-04", "2019-05 to 2019-06")
