"""Totals over groups, against sums that pandas takes of each draw."""

import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up, panel

import mbym_jax as mb
from mbym_jax.results.stored import lazy

from samples import ROOT, mbym

TABLE = panel(ages=("young", "old"))
TABLE["pop"] = np.round(TABLE["E"] * np.where(TABLE["age"] == "old", 100, 900))
TABLE["boost"] = 1 + TABLE["x"] ** 2
STANDARD = pd.Series({"old": 3000, "young": 7000}).rename_axis("age")
KEYS = ["cause", "region", "year"]


@pytest.fixture(scope="module")
def fit():
    return made_up("y ~ x + age + offset(log(boost)) + iid(area, name='space') + rw1(year, name='trend')", TABLE)


@pytest.fixture(scope="module")
def parts(fit):
    """Each part of the linear predictor, as ``(row, sample)``."""
    draws = fit._result.posterior.stack(sample=["chain", "draw"])
    design = np.column_stack([np.ones(len(TABLE)), TABLE["x"], TABLE["age"] == "young"])
    return {
        "fixed effects": design @ draws["beta"].values,
        "space": draws["space"].sel(area=TABLE["area"].tolist()).values,
        "trend": draws["trend"].sel(year=TABLE["year"].astype(str).tolist()).values,
    }


@pytest.fixture(scope="module")
def cases(parts):
    return pd.DataFrame(np.exp(sum(parts.values()))).mul(TABLE["E"] * TABLE["boost"], axis=0)


def total(values, keys=KEYS):
    return values.groupby([TABLE[key] for key in keys]).sum()


def flat(estimates, measure):
    draws = estimates.draws(measure)
    labels = [draws["outcome"].values, draws["region"].values, draws["year"].values.astype(int)]
    return pd.DataFrame(draws.values.reshape(40, -1).T, labels).sort_index()


def test_each_measure_is_summed_draw_by_draw(fit, cases, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 120)  # so that a group spans several blocks
    groups = fit.aggregate(["region", "year"], population="pop", standard=STANDARD)
    by_age = total(cases, [*KEYS, "age"]).div(total(TABLE["pop"], [*KEYS, "age"]), axis=0)
    expected = {
        "mean_count": total(cases),
        "risk": total(cases).div(total(TABLE["E"] * TABLE["boost"]), axis=0),
        "rate": 1e5 * total(cases).div(total(TABLE["pop"]), axis=0),
        "standardised_rate": 1e5 * (0.3 * by_age.xs("old", level="age") + 0.7 * by_age.xs("young", level="age")),
    }
    for measure, wanted in expected.items():
        np.testing.assert_allclose(flat(groups, measure), wanted, rtol=1e-6)
    table = groups.summary("rate", level=0.8, threshold=400).sort_values(["outcome", "region", "year"])
    np.testing.assert_allclose(
        table[["q10", "q50", "q90"]], expected["rate"].quantile([0.1, 0.5, 0.9], axis=1).T, rtol=1e-6
    )
    np.testing.assert_allclose(table["exceedance"], (expected["rate"] > 400).mean(axis=1))
    np.testing.assert_allclose(table["raw"], 1e5 * total(TABLE["y"]) / total(TABLE["pop"]))


def test_areas_and_periods_give_the_table_of_areas(fit):
    found, areas = fit.aggregate(["time", "area"]).summary(), fit.areas()
    columns = ["observed", "expected", "mean", "sd", "q025", "q975", "exceedance"]
    np.testing.assert_allclose(found[columns], areas[columns])
    assert found[["area", "time"]].values.tolist() == areas[["area", "time"]].values.tolist()


def test_counts_of_groups_add_up_the_same_draws(fit, cases):
    prediction = fit.predict(TABLE)
    rows = pd.DataFrame(prediction.draws("count").values.reshape(40, -1).T)
    np.testing.assert_array_equal(flat(prediction.aggregate(["region", "year"]), "count"), total(rows))
    residuals = ((rows - cases) / np.sqrt(cases)).to_numpy()
    assert abs(residuals.sum(axis=0).std() / np.sqrt(len(rows)) - 1) < 0.55  # rows that shared a stream would give 11


def test_changes_ratios_and_ranks(fit, cases):
    groups, counts = fit.aggregate(["region", "year"]), total(cases)
    first, last = (counts.xs(year, level="year") for year in (1998, 2002))
    change = groups.change(1998, "2002", "mean_count").sort_values(["outcome", "region"])
    np.testing.assert_allclose(change["q025"], (last / first).quantile(0.025, axis=1), rtol=1e-6)
    np.testing.assert_allclose(change["exceedance"], (last > first).mean(axis=1))
    north, south = (counts.xs(region, level="region") for region in ("north", "south"))
    gap = groups.ratios("north", "mean_count", difference=True)
    np.testing.assert_allclose(gap["sd"], (south - north).std(axis=1), rtol=1e-5)
    assert set(gap["region"]) == {"south"}

    ranks = total(cases, ["cause", "area", "year"]).groupby(["cause", "year"]).rank(ascending=False)
    found = fit.aggregate(["area", "year"]).ranks("mean_count", top=3)
    np.testing.assert_allclose(found["mean"], ranks.mean(axis=1))
    np.testing.assert_allclose(found["top"], (ranks <= 3).mean(axis=1))


def test_ties_share_the_top(fit):
    ranks = fit.predict(TABLE.iloc[[0, 0, 0, 0]]).ranks()
    assert (ranks["mean"].tolist(), ranks["top"].tolist()) == ([2.5] * 4, [0.25] * 4)


def test_regions_come_from_a_table_of_areas(fit):
    regions = pd.DataFrame({"area": list("HGFEDCBAZ"), "mean": ["NA"] * 5 + ["EU"] * 3 + [None]})
    found = fit.aggregate("mean", regions=regions).summary().sort_values(["outcome", "mean_2"])
    np.testing.assert_allclose(
        found["mean"], fit.aggregate("region").summary().sort_values(["outcome", "region"])["mean"]
    )
    with pytest.raises(mb.InputError, match='has no row for the area "H"'):
        fit.aggregate("mean", regions=regions[1:])
    with pytest.raises(mb.InputError, match='row 10, column "area": "H" comes twice'):
        fit.aggregate("mean", regions=pd.concat([regions, regions]))


def test_a_group_that_lacks_a_stratum_has_no_standardised_rate(fit, caplog):
    rows = TABLE[(TABLE["area"] != "B") | (TABLE["age"] == "old")]
    table = fit.predict(rows).aggregate("area", population="pop", standard=STANDARD).summary("standardised_rate")
    assert table["area"][table["mean"].isna()].tolist() == ["B", "B"]
    assert "left empty in 2 rows of 16" in caplog.text


@pytest.mark.parametrize("columns", [["people", "age", "note"], ["age", "pop"]])
def test_a_standard_may_be_laid_out_in_other_ways(fit, columns):
    given = pd.DataFrame({"age": ["young", "old"], "people": [0.7, 0.3], "pop": [7, 3], "note": "census"})[columns]
    found, wanted = (fit.aggregate(population="pop", standard=own) for own in (given, STANDARD))
    np.testing.assert_allclose(found.draws("standardised_rate"), wanted.draws("standardised_rate"))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.aggregate("regoin"), r'no column "regoin" \(nearest: "region"\)'),
        (lambda fit: fit.aggregate(TABLE["region"]), "by must be a column's name"),
        (lambda fit: fit.aggregate().summary("rate"), "only expected counts. Name their column as population"),
        (lambda fit: fit.aggregate(population="pop").summary("standardised_rate"), "needs standard"),
        (lambda fit: fit.aggregate(standard=STANDARD[:1]), '"young" is not in the standard'),
        (lambda fit: fit.aggregate(standard=STANDARD.rename_axis("band")), "named as in the fit's table"),
        (lambda fit: fit.aggregate(standard=-STANDARD), "is not a number of people"),
        (lambda fit: fit.aggregate().summary(level=95), "must be between 0 and 1"),
        (lambda fit: fit.aggregate().summary("risks"), 'nearest: "risk"'),
        (lambda fit: fit.aggregate("region").change(1998, 2002), "a change needs periods"),
        (lambda fit: fit.aggregate("year").change(1998, 2001), 'no group has "2001"'),
        (lambda fit: fit.predict(TABLE).change(1998, 2002), "Aggregate them first"),
        (lambda fit: fit.predict(TABLE.assign(E=1e-6)).aggregate("year").change(1998, 2002, "count"), "not above 0"),
        (lambda fit: fit.rate_ratios({"y": 2}), 'per names "y"'),
    ],
)
def test_what_cannot_be_answered_is_named(fit, ask, message):
    with pytest.raises(mb.InputError, match=message):
        ask(fit)


def test_rate_ratios(fit):
    table, beta = fit.rate_ratios({"x": 10}), fit._result.posterior["beta"].values.reshape(40, 3)
    assert table[["term", "kind"]].values.tolist() == [["x", "rate ratio"], ["age[T.young]", "rate ratio"]]
    np.testing.assert_allclose(table["mean"], np.exp(beta[:, 1:] * [10, 1]).mean(axis=0))
    np.testing.assert_allclose(table["exceedance"], (beta[:, 1:] > 0).mean(axis=0))


def test_variance_shares(fit, parts):
    table = fit.variance_shares().query("outcome == 'oral'")
    variances = np.array([own[TABLE["cause"] == "oral"].var(axis=0, dtype=float) for own in parts.values()])
    assert table["term"].tolist() == list(parts)
    np.testing.assert_allclose(table["variance"], variances.mean(axis=1))
    np.testing.assert_allclose(table["q975"], np.quantile(variances / variances.sum(axis=0), 0.975, axis=1))


@pytest.mark.parametrize(
    ("words", "table_of"),
    [
        ("aggregate --by area --threshold 2", lambda fit: fit.aggregate("area").summary(threshold=2)),
        (
            "aggregate --by area --population pop --ranks",
            lambda fit: fit.aggregate("area", population="pop").ranks("rate"),
        ),
        (
            "aggregate --by area month --change 2019-01 2019-02",
            lambda fit: fit.aggregate(["area", "month"]).change("2019-01", "2019-02"),
        ),
        (
            "aggregate --by month --ratios 2019-01 --measure mean_count",
            lambda fit: fit.aggregate("month").ratios("2019-01", "mean_count"),
        ),
        ("tabulate variance-shares", lambda fit: fit.variance_shares()),
        ("tabulate rate-ratios --per cause[lung] 2", lambda fit: fit.rate_ratios({"cause[lung]": 2})),
    ],
)
def test_the_commands_write_the_same_tables(words, table_of, tmp_path):
    folder, (command, *flags) = ROOT / "tests" / "fixtures" / "fit_v2", words.split()
    assert mbym(command, folder, *flags, "--out", tmp_path / "out.csv") == 1  # that fit has not converged
    written = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(written["q975"], table_of(mb.load(folder))["q975"])
    assert "area" not in written or "'=1+1" in set(written["area"])


def test_the_fits_own_files_are_not_replaced(capsys, tmp_path):
    assert mbym("aggregate", tmp_path, "--out", tmp_path / "areas.csv", "--overwrite") == 2
    assert "is a part of the fit" in capsys.readouterr().err
