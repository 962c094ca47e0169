"""Means that are weighted by a census, against sums by hand. And arguments that have no effect."""

import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up, panel
from scipy import special

import mbym_jax as mb

from samples import ROOT, mbym

TABLE = panel(ages=("young", "old")).query("cause == 'lung' and year == 2000").reset_index(drop=True)
IS_OLD = TABLE["age"] == "old"
# The old are most of the sample, and few of the people.
TABLE["n"] = np.where(IS_OLD, 90, 40)
TABLE["census"] = np.where(IS_OLD, 100, 900) + 10 * TABLE.index
TABLE["share"] = (TABLE["y"] + 1) / 50
STANDARD = pd.Series({"old": 3000, "young": 7000}).rename_axis("age")
PLAIN = {"outcome": None, "time": None, "expected": None}
FAMILIES = {
    "binomial": ("y", {"trials": "n"}, special.expit),
    "gaussian": ("share", {}, np.asarray),
    "poisson": ("y", {"expected": "E"}, np.exp),
    "beta": ("share", {}, special.expit),
}


def fit_of(family):
    response, given, _ = FAMILIES[family]
    return made_up(f"{response} ~ age + iid(area, name='space')", TABLE, **PLAIN | given, family=family)


@pytest.fixture(scope="module")
def binomial():
    return fit_of("binomial")


def by_hand(fit, inverse_link, table):
    """Each row's estimate ``(row, sample)``, from the stored draws."""
    draws = fit._result.posterior.stack(sample=["chain", "draw"])
    intercept, young = draws["beta"].values
    space = draws["space"].sel(area=table["area"].tolist()).values
    return pd.DataFrame(inverse_link(intercept + np.outer(table["age"] == "young", young) + space))


def weighted(values, table, by):
    totals = table["census"].groupby(table[by]).sum()
    return values.mul(table["census"], axis=0).groupby(table[by]).sum().div(totals, axis=0)


def in_order(groups, *measure):
    return groups.summary(*measure).sort_values("region")


@pytest.mark.parametrize("family", FAMILIES)
def test_post_stratified_estimates_equal_a_sum_by_hand(family):
    fit, inverse_link = fit_of(family), FAMILIES[family][2]
    rows = by_hand(fit, inverse_link, TABLE)
    wanted, found = weighted(rows, TABLE, "region"), in_order(fit.aggregate("region", weights="census"))
    np.testing.assert_allclose(found["mean"], wanted.mean(axis=1), rtol=1e-6)
    np.testing.assert_allclose(found["q025"], wanted.quantile(0.025, axis=1), rtol=1e-6)
    overall = 1 if family == "poisson" else weighted(rows, TABLE, "cause").to_numpy().mean()
    np.testing.assert_allclose(found["exceedance"], (wanted > overall).mean(axis=1))
    assert not np.allclose(in_order(fit.aggregate("region"))["q025"], found["q025"], rtol=1e-3)

    # A census has neither responses nor trials, and may have strata with nobody in them.
    census = TABLE[["area", "region", "age"]].assign(census=np.arange(len(TABLE)) ** 2)
    found = in_order(fit.predict(census).aggregate("region", weights="census"))
    np.testing.assert_allclose(found["sd"], weighted(rows, census, "region").std(axis=1), rtol=1e-5)


def test_the_raw_value_and_the_mean_of_measurements_are_weighted_too(binomial):
    shares = (TABLE["y"] / TABLE["n"]).to_frame()
    found = in_order(binomial.aggregate("region", weights="census"))
    np.testing.assert_allclose(found["raw"], weighted(shares, TABLE, "region")[0])
    groups = fit_of("gaussian").aggregate("region", weights="census")
    np.testing.assert_allclose(groups.draws("mean_count"), groups.draws("risk"))


def test_a_group_without_its_weights_is_left_empty(binomial, caplog):
    census = TABLE.assign(census=TABLE["census"].where(TABLE["area"] != "B", 0).mask(IS_OLD & (TABLE["area"] == "C")))
    table = binomial.predict(census).aggregate("area", weights="census").summary()
    assert table["area"][table["mean"].isna()].tolist() == ["B", "C"]
    assert table["exceedance"].max() > 0
    assert "left empty in 2 rows of 8" in caplog.text
    with pytest.raises(mb.InputError, match=r'column "x": "-.*" is negative, so it is not a weight'):
        binomial.aggregate(weights="x")
    with pytest.raises(mb.InputError, match="weights must be the name of a column"):
        binomial.aggregate(weights=TABLE["census"])


@pytest.mark.parametrize(
    ("given", "measure", "idle"),
    [
        ({"population": "census"}, "risk", ["population"]),
        ({"population": "census"}, "rate", []),
        ({"population": "census", "standard": STANDARD}, "rate", ["standard"]),
        ({"population": "census", "standard": STANDARD}, "standardised_rate", []),
        ({"standard": STANDARD, "weights": "census"}, "mean_count", ["standard", "weights"]),
        ({"weights": "census"}, "rate", ["weights"]),
        ({"weights": "census"}, "risk", []),
        ({"seed": 2}, "risk", ["seed"]),
        ({"seed": 2}, "count", []),
    ],
)
def test_an_argument_without_effect_gets_one_notice(binomial, given, measure, idle, caplog):
    groups = binomial.aggregate("region", **given)
    groups.summary(measure), groups.ranks(measure)
    assert [message.partition(" has no effect on")[0] for message in caplog.messages] == idle


def test_the_commands_take_weights(tmp_path):
    folder = ROOT / "tests" / "fixtures" / "fit_v2"
    wanted = mb.load(folder).aggregate("area", weights="w").summary()
    for at, words in enumerate([["aggregate", folder], ["predict", folder, folder / "table.parquet"]]):
        mbym(*words, "--by", "area", "--weights", "w", "--out", tmp_path / f"{at}.csv")
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{at}.csv")["mean"], wanted["mean"])
