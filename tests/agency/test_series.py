"""``time_columns`` and ``cumulative``, and the checks of series over time."""

import re

import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb

from agency_tables import AGES, WEEKS, advice, agency, counts_by, grid, read, running, true_counts
from brought_tables import saved

WEEKLY = grid(sex=["M", "F"], week=WEEKS)
BY_WEEK = {"time": "week", "cumulative": True}


def in_columns(frame, pattern, time="year"):
    wide = frame.pivot(index="area", columns=time, values="y")
    return wide.rename(columns=pattern.format).rename_axis(columns=None).reset_index().assign(pop=1000)


def test_years_in_wide_are_refused_and_the_advice_keeps_the_trend():
    with pytest.raises(mb.InputError, match="both the time and the outcome") as refusal:
        agency("year_columns")
    dataset = agency("year_columns", wide=None, outcome=None, **advice(refusal.value, "time_columns"))
    risks = np.bincount(dataset.periods.row, dataset.lower) / np.bincount(dataset.periods.row, dataset.exposure)
    assert (len(dataset.lower), len(dataset.outcomes), round(risks[3] / risks[0], 2)) == (48, 1, 2.10)
    assert dataset.read[0].startswith("Read 12 rows of by_year.csv, stacked as 48: 48 used")


def test_years_in_wide_without_a_time_get_a_warning(caplog):
    years = grid(year=[2018, 2019, 2020])
    table = in_columns(years, "Fälle {}")
    read(table, wide={f"J{year}": {"y": f"Fälle {year}"} for year in (2018, 2019, 2020)}, outcome="Jahr")
    assert "erases any trend" in caplog.text
    dataset = read(table, **advice(caplog.text, "time_columns"), **advice(caplog.text, "time"))
    assert counts_by(dataset, "area", "Jahr") == true_counts(years, "area", "year")


@pytest.mark.parametrize(
    ("periods", "pattern"),
    [
        (["12/30/20", "12/31/20", "1/1/21"], "{}"),
        ([2019, 2020, 2021], "{}"),
        (["2019Q4", "2020Q1", "2020Q2"], "cases ({})"),
        (["Jan", "Feb", "Mar"], "{}_n"),
        ([8, 9, 10], "d{}"),
    ],
)
def test_columns_of_periods_are_stacked(periods, pattern, tmp_path):
    long = grid(t=periods)
    table = in_columns(long, pattern, "t").assign(district="x", Lat=1.5, Total=0, **{"2020 flag": "p"})
    keys = {"time": "t", "time_columns": {"y": pattern.format("{time}")}}
    dataset = read(saved(tmp_path, table.to_csv(index=False)), **keys)
    assert counts_by(dataset, "area", "t") == true_counts(long, "area", "t")
    assert dataset.periods.names == tuple(map(str, periods))


def test_time_columns_with_wide_rows_and_markers(tmp_path):
    lung, skin = grid(year=[2019, 2020, 2021]), grid(seed=1, year=[2019, 2020, 2021])
    people = in_columns(lung.assign(y=lung["pop"]), "p{}").drop(columns="pop")
    table = people.merge(in_columns(lung, "lung{}")).merge(in_columns(skin, "skin{}")).drop(columns="pop")
    table = table.astype({"skin2020": object})
    table.loc[3, ["skin2020"]] = "*"
    keys = {
        "time": "year",
        "time_columns": {"lung": "lung{time}", "skin": "skin{time}", "pop": "p{time}"},
        "wide": {"lung": {"y": "lung"}, "skin": {"y": "skin"}},
        "rows": "year > 2019 & !(outcome == 'lung' & year == 2021)",
    }
    dataset = read(saved(tmp_path, table.to_csv(index=False)), suppressed={"*": [1, 4]}, **keys)
    assert list(dataset.lower[:12]) == list(lung.query("year == 2020")["y"])
    assert (len(dataset.lower), dataset.lower[15], dataset.upper[15]) == (36, 1, 4)
    with pytest.raises(mb.InputError, match='row 5, column "skin2020"'):
        read(saved(tmp_path, table.to_csv(index=False)), **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_columns": {"y": "d{time}"}}, "needs a name for the new column"),
        ({"time_columns": {"y": "d"}, "time": "t"}, "needs a pattern with one"),
        ({"time_columns": {"y": "e{time}"}, "time": "t"}, "no column of the table is"),
        ({"time_columns": {"y": "d{time}"}, "time": "pop"}, "already"),
        ({"cumulative": True}, "needs their column"),
        ({"cumulative": True, "family": "gaussian"}, "is for counts"),
    ],
)
def test_faulty_keys_are_named(keys, message):
    with pytest.raises(mb.InputError, match=message):
        read(in_columns(grid(year=[1, 2]), "d{}").assign(y=1), **keys)


def test_running_totals_are_named_and_the_advice_gives_the_cases(caplog, as_advised):
    agency("cumulative_counts")
    assert "looks cumulative" in caplog.text
    assert as_advised("cumulative_counts", "cumulative").lower.sum() == 758


def year_to_date(frame, *series):
    return running(frame.assign(year=frame["week"].str[:4]), *series, "year").drop(columns="year")


@pytest.mark.parametrize("mean", [0.4, 20, 5000])
@pytest.mark.parametrize("totals_of", [running, year_to_date])
def test_differences_undo_the_totals_of_each_series(mean, totals_of, caplog):
    weekly = grid(mean, sex=["M", "F"], week=WEEKS)
    table = totals_of(weekly, "sex").assign(tests=range(len(weekly))).sample(frac=1, random_state=0)
    read(table, time="week")
    assert f"there are {weekly['y'].sum():,}: set cumulative = true" in caplog.text
    assert counts_by(read(table, **BY_WEEK), "area", "sex", "week") == true_counts(weekly, "area", "sex", "week")
    assert ('start again from 0 at "2021-01-04"' in caplog.text) == (totals_of is year_to_date)


def test_totals_that_start_again_with_a_season():
    table = running(WEEKLY.assign(season=WEEKLY["week"] > WEEKS[4]), "sex", "season")
    assert list(read(table, **BY_WEEK).lower) == list(WEEKLY["y"])


def test_rows_chooses_periods_after_the_differences_and_series_before(caplog):
    table = running(WEEKLY, "sex").assign(month=WEEKLY["week"].str[5:7].astype(int))
    table["y"] = table["y"].astype(object).mask(table["sex"] == "M", "not a count")
    dataset = read(table, rows="sex == 'F' & month != 11", **BY_WEEK)
    assert list(dataset.lower) == list(WEEKLY.query("sex == 'F' and week > '2020-12'")["y"])
    assert not caplog.text


def test_a_row_that_is_left_out_for_its_flag_still_gives_its_total():
    flags = np.where(WEEKLY.index % 5 == 0, "u", "")
    dataset = read(running(WEEKLY, "sex").assign(flag=flags), rows="flag != 'u' & pop > 7000", **BY_WEEK)
    assert list(dataset.lower) == list(WEEKLY[flags == ""].query("pop > 7000")["y"])


def test_a_download_that_starts_late(caplog):
    table = running(WEEKLY, "sex").query("week >= @WEEKS[8]")
    read(table, **BY_WEEK)
    keys = advice(caplog.text, "rows")
    caplog.clear()
    assert list(read(table, **BY_WEEK, **keys).lower) == list(WEEKLY.query("week > @WEEKS[8]")["y"])
    assert "first period" not in caplog.text


def test_a_fall_is_an_error_whose_advice_keeps_every_other_count():
    revised = WEEKLY.assign(y=WEEKLY["y"].mask(WEEKLY.index == 33, -4))
    with pytest.raises(mb.InputError, match=f'row 34, .* area "A02" falls by 4 at "{WEEKS[5]}"') as refusal:
        read(running(revised, "sex"), rows="week > '2020-11-02'", **BY_WEEK)
    dataset = read(running(revised, "sex"), **BY_WEEK, **advice(refusal.value, "rows"))
    assert list(dataset.lower) == list(revised.query("y >= 0 and week > '2020-11-02'")["y"])


def test_a_day_of_zeros_is_no_restart():
    table = running(WEEKLY, "sex")
    with pytest.raises(mb.InputError, match="It falls in 23 more rows"):
        read(table.assign(y=table["y"].mask(table["week"] == WEEKS[5], 0)), **BY_WEEK)


def test_missing_hidden_and_absent_totals(caplog):
    totals = {"A01": [1, 3, None, 9, 10], "A02": ["<5", "<5", 6, 8, 8], "A03": [2, 4, "gone", 9, 12]}
    table = pd.DataFrame([(area, t, y, 9) for area in totals for t, y in enumerate(totals[area])])
    table = table.set_axis(["area", "t", "y", "pop"], axis=1).query("y != 'gone'")
    dataset = read(table, time="t", cumulative=True)
    np.testing.assert_equal(dataset.lower, [1, 2, np.nan, np.nan, 1, 0, 0, 2, 2, 0, 2, 2, np.nan, 3])
    np.testing.assert_equal(dataset.upper[5:10], [4, 4, 6, 2, 0])
    assert "not known for 2 rows" in caplog.text


def test_a_series_with_a_row_twice():
    table = pd.concat([running(WEEKLY, "sex")] * 2)[:340]
    with pytest.raises(mb.InputError, match="comes twice in one series") as refusal:
        read(table, **BY_WEEK)
    assert list(read(table, **BY_WEEK, **advice(refusal.value, "rows")).lower) == list(WEEKLY["y"])


def test_trials_are_differenced_only_if_they_run_too():
    weekly = grid(week=WEEKS)
    keys = {"family": "binomial", "population": None, "trials": "pop"} | BY_WEEK
    tests = running(weekly).assign(pop=weekly.groupby("area")["pop"].cumsum())
    assert list(read(tests, **keys).exposure) == list(weekly["pop"])
    assert set(read(running(weekly).assign(pop=9000), **keys).exposure) == {9000}


@pytest.mark.parametrize("growth", [1.0, 1.05, 1.3, 2.0])
@pytest.mark.parametrize("start", [0.05, 2, 80, 5000])
def test_counts_that_truly_rise_are_not_called_cumulative(growth, start, caplog):
    for seed, periods in enumerate([3, 4, 6, 12]):
        table, rng = grid(seed=seed, t=range(periods)), np.random.default_rng(seed)
        means = (
            start
            * (growth ** np.repeat(rng.uniform(0.8, 1.2, 12), periods)) ** table["t"]
            * np.repeat(rng.uniform(0.5, 2, 12), periods)
        )
        read(table.assign(y=rng.poisson(means)), time="t")
    read(grid(t=range(9)).assign(y=1), time="t")
    assert not caplog.text


def rate_ratio(dataset, long):
    exposure = dataset.exposure * np.exp(dataset.offset)
    return np.divide(*(dataset.lower[rows].sum() / exposure[rows].sum() for rows in (long, ~long)))


def offset_in(message):
    return re.search(r"add (offset.*) to the formula", message)[1]


def test_a_year_among_months(caplog):
    agency("mixed_spans")
    assert 'cover spans of different lengths, such as "Year" and "Month"' in caplog.text
    formula = f"cases ~ 1 + bym2(id) + rw1(start) + {offset_in(caplog.text)}"
    caplog.clear()
    dataset = agency("mixed_spans", formula=formula)
    assert rate_ratio(dataset, dataset.periods.row == 0) == pytest.approx(1, abs=0.1)
    assert "spans" not in caplog.text


STARTS = pd.to_datetime(["2019-01-01", "2019-04-01", "2019-07-01", "2019-08-01", "2019-09-01", "2019-10-01"])
ENDS = [*(STARTS[1:] - pd.Timedelta(days=1)), pd.Timestamp("2019-10-31")]
# Each of these can be read with the month first too, as a day early in January.
FIRSTS = [f"01/{month:02}/2020" for month in (1, 4, 7, 8, 9, 10, 11)]
SPANS = {
    "an end": {"t": STARTS.strftime("%d.%m.%Y"), "bis": [end.strftime("%d.%m.%Y") for end in ENDS]},
    "an end that is the next start": {"t": range(6), "from": FIRSTS[:-1], "to": FIRSTS[1:]},
    "a code": {"t": STARTS, "FREQ": list("QQMMMM")},
    "a word": {"t": STARTS, "tipo": ["Trimestral"] * 2 + ["Mensual"] * 4},
    "a number": {"t": range(6), "months": [3, 3, 1, 1, 1, 1]},
    "only the gaps": {"t": STARTS},
    "the names": {"t": ["2001-2003", "2004-2006", "2007", "2008", "2009", "2010"]},
}


@pytest.mark.parametrize("columns", SPANS.values(), ids=SPANS)
def test_spans_of_different_lengths_however_they_show(columns, caplog):
    periods = pd.DataFrame(columns).assign(k=range(6))
    table = grid(200, k=range(6)).merge(periods)
    long = table.pop("k").to_numpy() < 2
    table["y"] = np.random.default_rng(0).poisson(table["pop"] / 50 * np.where(long, 3, 1))
    read(table, time="t")
    assert "spans of different lengths" in caplog.text
    dataset = read(table, f"y ~ 1 + {offset_in(caplog.text)}", time="t")
    assert rate_ratio(dataset, long) == pytest.approx(1, abs=0.05)
    caplog.clear()
    read(table.assign(pop=table["pop"] * np.where(long, 3, 1)), time="t")
    assert "spans" not in caplog.text


def test_gaps_months_and_sexes_are_no_mixed_spans(caplog):
    read(grid(200, year=[1990, 2000, 2010, 2011, 2012]), time="year")
    months = grid(start=pd.date_range("2019-01-01", periods=14, freq="MS"), sex=["M", "W"], age=AGES)
    read(months.assign(end=months["start"] + pd.offsets.MonthEnd()), time="start", strata=["sex", "age"])
    assert "spans" not in caplog.text
