"""Crude risks, rates and adjusted risks, against sums by hand and against fits that were adjusted from the start."""

import itertools
import logging

import numpy as np
import pandas as pd
import pytest
from made_up_fits import MAP, made_up
from scipy import stats

import mbym_jax as mb

from samples import lattice

RATES = {"young": 0.001, "middle": 0.005, "old": 0.04}
PLAIN = {"outcome": None, "time": None, "expected": None}
ESTIMATES = ["mean", "sd", "q025", "q50", "q975"]


def uneven_ages(ids, seed=0):
    """Deaths that depend on age and sex alone, in areas of which some are old and some are young."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(itertools.product(ids, RATES, "fm"), columns=["area", "age", "sex"])
    ageing = table["area"].map(dict(zip(ids, rng.uniform(0.4, 1.6, len(ids)), strict=True)))
    table["pop"] = np.round(rng.uniform(2000, 3000, len(table)) * np.where(table["age"] == "old", ageing, 2))
    table["band"] = np.where(table["age"] == "old", "65+", "under 65")
    table["x"] = rng.normal(size=len(table))
    table["y"] = rng.poisson(table["pop"] * table["age"].map(RATES) * np.where(table["sex"] == "m", 1.3, 1))
    return table


TABLE = uneven_ages(list(MAP["area"]))
OVERALL = TABLE["y"].sum() / TABLE["pop"].sum()


@pytest.fixture(scope="module")
def crude():
    return made_up("y ~ sex * age + iid(area)", TABLE, **PLAIN, population="pop")


@pytest.fixture(scope="module")
def of_rates():
    fit = made_up("y ~ age + offset(log(pop)) + iid(area)", TABLE, **PLAIN)
    beta = fit._result.posterior["beta"]
    beta.values = beta.values + np.array([np.log(OVERALL), 0, 0])
    return fit


def fitted_cases(fit):
    """Each row's mean count ``(row, sample)``."""
    return pd.DataFrame(fit.predict(fit.table).draws("mean_count").values.reshape(-1, len(fit.table)).T)


def expected_by(table, strata):
    totals = table.groupby(strata)[["y", "pop"]].transform("sum")
    return table["pop"] * totals["y"] / totals["pop"]


@pytest.mark.parametrize("name", ["crude", "of_rates"])
def test_adjusted_risks_are_fitted_cases_over_expected_ones(name, request):
    fit = request.getfixturevalue(name)
    expected = expected_by(TABLE, ["age", "sex"]).groupby(TABLE["area"]).sum()
    risks = fitted_cases(fit).groupby(TABLE["area"]).sum().div(expected, axis=0)
    before, areas = fit.areas(), fit.areas(strata=["age", "sex"])
    np.testing.assert_allclose(areas["expected"], expected)
    np.testing.assert_allclose(areas["q975"], risks.quantile(0.975, axis=1), rtol=1e-6)
    np.testing.assert_allclose(areas["exceedance"], (risks > 1).mean(axis=1))
    assert fit.areas().equals(before)


def test_adjusted_risks_equal_those_of_the_same_posterior_under_strata():
    """With a coefficient for each age, standardising only moves each by a known amount. One area has no row."""
    table, formula = TABLE[TABLE["area"] != "C"], "y ~ 0 + age + iid(area)"
    crude, adjusted = (made_up(formula, table, **PLAIN, population="pop", strata=given) for given in (None, ["age"]))
    totals = table.groupby("age")[["y", "pop"]].sum()
    shifts = np.log(totals["y"] / totals["pop"] / (totals["y"].sum() / totals["pop"].sum()))
    beta = adjusted._result.posterior["beta"]
    beta.values = beta.values - [shifts[term.removeprefix("age[").removesuffix("]")] for term in beta["term"].values]
    columns = ["observed", "expected", *ESTIMATES, "exceedance"]
    np.testing.assert_allclose(crude.areas(strata="age")[columns], adjusted.areas()[columns], rtol=1e-6)
    np.testing.assert_allclose(adjusted.areas(strata=[])[columns], crude.areas()[columns], rtol=1e-6)
    assert not np.allclose(crude.areas()["mean"], adjusted.areas()["mean"], rtol=0.1)


def test_a_stratum_without_cases_expects_none(caplog):
    table = TABLE.assign(y=TABLE["y"].where(TABLE["age"] != "young", 0)).query("area != 'A' or age == 'young'")
    table = table.reset_index(drop=True)
    fit = made_up("y ~ x + iid(area)", table, **PLAIN, population="pop")
    areas, older = fit.areas(strata="age"), table["age"] != "young"
    cases = fitted_cases(fit)[older].groupby(table["area"]).sum().mean(axis=1)
    np.testing.assert_allclose((areas["mean"] * areas["expected"])[1:], cases, rtol=1e-6)
    assert np.isnan(areas["mean"][0])
    assert "left empty in 1 row, for which the table has no row in a stratum that has cases" in caplog.text


def test_a_crude_risk_is_called_crude(crude, caplog):
    fit = mb.Fit(crude._result.standardised([]))
    fit.areas(), fit.areas(), fit.aggregate("area").summary()
    (message,) = caplog.messages
    assert 'The relative risk is crude: it is not adjusted for "age", "sex"' in message
    assert 'fit.areas(strata=["age", "sex"])' in message
    assert message in repr(crude)
    assert "The relative risk is crude" in crude._repr_html_()
    assert crude.plot_map().axes[-1].get_xlabel().startswith("Crude relative risk")
    assert "crude relative risk is above 1" in crude.plot_map("exceedance").axes[-1].get_xlabel()
    assert crude.plot_map(strata=["age", "sex"]).axes[-1].get_xlabel().startswith("Relative risk")


@pytest.mark.parametrize(
    ("formula", "given", "words"),
    [
        ("y ~ 1", {"population": "pop"}, 'crude: it is not adjusted for "age", "sex",'),
        ("y ~ x + iid(age)", {"population": "pop"}, 'crude: it is not adjusted for "age", "sex",'),
        ("y ~ sex", {"population": "pop", "strata": ["age"]}, 'adjusted for "age", but not for "sex",'),
        ("y ~ band + x", {"population": "pop", "strata": ["age"]}, None),
        ("y ~ sex * age", {"population": "pop", "strata": ["sex", "age"]}, None),
        ("y ~ sex * age", {"expected": "E"}, None),
        ("y ~ sex", {"family": "binomial", "trials": "pop"}, None),
        ("y ~ offset(log(E))", {}, None),
        ("y ~ offset(log(3 * E))", {}, None),
        ("y ~ offset(log(pop / 1000))", {}, "The offset does not add up to the cases, so the estimates are rates"),
        ("y ~ 1", {"expected": "pop"}, 'The column "pop" does not add up to the cases'),
    ],
)
def test_only_what_could_be_misread_gets_a_note(formula, given, words):
    table = TABLE.assign(E=expected_by(TABLE, "age"))
    notes = made_up(formula, table, **PLAIN | given, latent="none" if "iid" in formula else "iid")._result.meaning.notes
    assert notes == [] if words is None else words in notes[0]


def test_one_row_for_each_area_has_nothing_to_adjust_for():
    table = TABLE.groupby("area", as_index=False)[["y", "pop"]].sum()
    assert made_up("y ~ iid(area)", table, **PLAIN, population="pop")._result.meaning.notes == []


def test_rows_of_several_years_with_one_population_get_no_note():
    totals = TABLE.groupby("area", as_index=False)[["y", "pop"]].sum()
    table = pd.concat([totals.assign(year=2020), totals.assign(year=2021, y=2 * totals["y"])], ignore_index=True)
    table["remark"], table["sources"] = ["", "revised"] * 8, [[1, 2]] * 16
    for rows, noted in ((table, False), (table[1:], True)):
        meaning = made_up("y ~ iid(area)", rows, **PLAIN, population="pop")._result.meaning
        assert meaning.ignored == (["year"] if noted else [])


def test_rates_are_held_against_the_overall_rate(of_rates):
    people = TABLE.groupby("area")["pop"].sum()
    rates = fitted_cases(of_rates).groupby(TABLE["area"]).sum().div(people, axis=0)
    for table in (of_rates.areas(), of_rates.aggregate("area").summary()):
        np.testing.assert_allclose(table["mean"], rates.mean(axis=1), rtol=1e-6)
        np.testing.assert_allclose(table["expected"], people * OVERALL)
        np.testing.assert_allclose(table["exceedance"], (rates > OVERALL).mean(axis=1))
        assert table["exceedance"].min() > 0
    np.testing.assert_allclose(of_rates.aggregate("area").summary("rate")["mean"], 1e5 * rates.mean(axis=1), rtol=1e-6)
    assert of_rates.plot_map().axes[-1].get_xlabel() == "Crude rate"
    assert "above the overall rate" in of_rates.plot_map("exceedance").axes[-1].get_xlabel()


def test_a_stored_table_that_held_rates_against_1_is_worked_out_again(of_rates, tmp_path):
    of_rates.save(tmp_path / "fit")
    (tmp_path / "fit" / "checksums.json").unlink()
    stored = pd.read_parquet(tmp_path / "fit" / "areas.parquet")
    stored.assign(sd=-1.0).to_parquet(tmp_path / "fit" / "areas.parquet")
    assert (mb.load(tmp_path / "fit").areas()["sd"] == -1).all()
    stored.assign(expected=stored["expected"] / OVERALL, exceedance=0.0).to_parquet(tmp_path / "fit" / "areas.parquet")
    columns = ["expected", "exceedance"]
    np.testing.assert_allclose(mb.load(tmp_path / "fit").areas()[columns], stored[columns])


def test_strata_that_cannot_be_used_are_named(crude):
    with pytest.raises(mb.InputError, match=r'no column "ages" \(nearest: "age"\)'):
        crude.areas(strata=["ages"])
    with pytest.raises(mb.InputError, match="strata must be a column's name"):
        crude.areas(strata=TABLE["age"])
    with pytest.raises(mb.InputError, match="strata adjusts relative risks, and this family has none"):
        made_up("y ~ iid(area)", TABLE, **PLAIN, family="binomial", trials="pop").areas(strata="age")


@pytest.mark.slow
def test_uneven_ages_raise_no_area_once_they_are_adjusted_for(caplog):
    """No area has an effect, so at most 5% may have an exceedance above 0.95."""
    caplog.set_level(logging.ERROR, "mbym_jax")
    graph, raised = lattice(6, 6), {"crude": 0, "adjusted": 0}
    given = {"area": "area", "population": "pop", "chains": 2, "progress": False}
    for seed in range(3):
        table = uneven_ages(graph.ids, seed)
        fit = mb.fit("y ~ sex * age + bym2(area)", table, graph, **given)
        adjusted = fit.areas(diagnostics=True, strata=["age", "sex"])
        raised["crude"] += (fit.areas()["exceedance"] > 0.95).sum()
        raised["adjusted"] += (adjusted["exceedance"] > 0.95).sum()
    assert raised["adjusted"] <= 0.05 * 3 * graph.n
    assert raised["crude"] > stats.binom.ppf(0.999, 3 * graph.n, 0.05)

    again = mb.fit("y ~ sex * age + bym2(area)", table, graph, strata=["age", "sex"], seed=2, **given)
    again = again.areas(diagnostics=True)
    np.testing.assert_allclose(adjusted["expected"], again["expected"])
    assert (abs(adjusted["mean"] - again["mean"]) < 5 * np.hypot(adjusted["mcse_mean"], again["mcse_mean"])).all()
