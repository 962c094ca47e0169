"""What a fit with terms and periods gives, against sums that xarray looks up by label."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_fits import MAP, YEARS, made_up, panel
from scipy import special, stats

import mbym_jax as mb
from mbym_jax.results.effects import CHECKED_LEVELS
from mbym_jax.results.result import Result

from samples import ROOT, lattice

FORMULA = (
    "y ~ 1 + t + rw1(year, by=cause, name='trend') + iid(year, name='both'):icar(area) + t:iid(area, name='slope')"
    " + icar(area, loading=cause, name='shared') + iid(region) + offset(log(E))"
)
STATISTICS = ["mean", "sd", "q025", "q50", "q975"]
TABLE = panel()
ABSENT = (TABLE["area"] == "B") & (TABLE["year"] == 2002)


@pytest.fixture(scope="module")
def fit():
    table = TABLE[~ABSENT].reset_index(drop=True)
    return made_up(FORMULA, table.assign(y=table["y"].mask(table.index == 3)), expected=None, latent="iid")


@pytest.fixture(scope="module")
def regression():
    return made_up("y ~ 1 + x", panel(["young", "old"]), latent="none")


def at_rows(draws, table):
    """``(row, chain, draw)``."""
    table = table.assign(outcome=table["cause"])
    places = {dim: xr.DataArray(table[dim].astype(str).to_numpy(), dims="row") for dim in draws.dims[2:]}
    return draws.sel(places).transpose("row", ...).values.astype(float)


def log_risk(fit, table):
    own, t = fit._result.posterior, table["t"].to_numpy()[:, None, None]
    loading = np.where((table["cause"] == "oral").to_numpy()[:, None, None], own["shared_loading"].values, 1)
    plain = sum(at_rows(own[name], table) for name in ("effect", "trend", "both", "iid_region"))
    fixed = own["beta"].sel(term="Intercept").values + t * own["beta"].sel(term="t").values
    return fixed + plain + t * at_rows(own["slope"], table) + loading * at_rows(own["shared"], table)


def described(draws):
    flat = draws.reshape(len(draws), -1)
    return np.column_stack([flat.mean(1), flat.std(1, ddof=1), *np.quantile(flat, [0.025, 0.5, 0.975], axis=1)])


def test_fitted_values_hold_every_term_and_the_offset(fit):
    table, fitted = fit.table, fit.fitted()
    assert list(fitted) == ["area", "outcome", "time", *STATISTICS]
    assert (
        fitted[["area", "outcome", "time"]].values.tolist()
        == table[["area", "cause", "year"]].astype(str).values.tolist()
    )
    mean = table["E"].to_numpy()[:, None, None] * np.exp(log_risk(fit, table))
    np.testing.assert_allclose(fitted[STATISTICS], described(mean))

    known = table["y"].notna().to_numpy()
    expected = stats.poisson.logpmf(table["y"].to_numpy()[known, None, None], mean[known])
    np.testing.assert_allclose(fit.log_likelihood().transpose("row", ...), expected)
    np.testing.assert_allclose(fit.criteria().pointwise["mean_deviance"], -2 * expected.mean(axis=(1, 2)))
    new = fit.posterior_predictive().transpose("row", ...).values
    assert abs(np.mean((new - mean) ** 2 / mean) - 1) < 0.15


def test_risks_leave_out_the_offset_and_are_worked_out_where_there_is_no_row(fit):
    areas, table = fit.areas(), TABLE.sort_values(["cause", "year", "area"])
    assert list(areas)[:5] == ["area", "outcome", "time", "observed", "expected"]
    assert list(areas["time"].unique()) == list(map(str, YEARS))
    assert areas.geometry.geom_equals(MAP.set_index("area").geometry[areas["area"]], align=False).all()
    risk = np.exp(log_risk(fit, table))
    np.testing.assert_allclose(areas[STATISTICS], described(risk))
    np.testing.assert_allclose(areas["exceedance"], (risk > 1).mean(axis=(1, 2)))
    np.testing.assert_allclose(areas["expected"], table["E"].mask(ABSENT))


def test_a_level_that_no_row_shows_leaves_the_risk_empty(caplog):
    table = panel(["young", "old"]).query("area != 'B'")
    fit = made_up("y ~ 1 + iid(age) + offset(x)", table.assign(n=50), family="binomial", trials="n", expected=None)
    areas, own = fit.areas(), fit._result.posterior
    assert areas.loc[areas["area"] == "B", [*STATISTICS, "exceedance"]].isna().all(axis=None)
    assert "left empty in 8 rows" in caplog.text
    assert "area B" not in str(fit.convergence)
    # Without expected counts, the offset stays in the estimate.
    eta = own["beta"].values[..., 0] + at_rows(own["iid_age"], table) + table["x"].to_numpy()[:, None, None]
    means = table.assign(p=special.expit(eta).mean(axis=(1, 2))).groupby(["cause", "year", "area"])["p"].mean()
    np.testing.assert_allclose(areas["mean"].dropna(), means)


def test_effects_have_a_row_for_each_level(fit):
    both, everything = fit.effects("both"), fit.effects()
    assert list(both) == ["year", "area", *STATISTICS]
    np.testing.assert_allclose(
        both[STATISTICS], described(at_rows(fit._result.posterior["both"], both.assign(cause=0)))
    )
    sizes = {"effect": 16, "trend": 8, "both": 32, "slope": 8, "shared": 8, "iid_region": 2}
    assert everything["term"].value_counts().to_dict() == sizes
    assert list(everything) == ["term", "area", "outcome", "year", "cause", "region", *STATISTICS]
    assert not set(sizes) & {name.partition("[")[0] for name in fit.summary().index}
    with pytest.raises(mb.InputError, match=r'no term "trends" \(nearest: "trend"\)'):
        fit.effects("trends")


def test_a_fit_of_the_first_format_has_fitted_values_and_effects():
    fit = mb.load(ROOT / "tests" / "fixtures" / "fit_v1")
    both = fit.fitted().merge(fit.areas(), on=["area", "outcome"])
    assert len(both) == len(fit.table)
    np.testing.assert_allclose(both["mean_x"], both["mean_y"])
    np.testing.assert_allclose(
        fit.effects("effect")["mean"], fit._result.posterior["effect"].mean(["chain", "draw"]).values.ravel(), atol=1e-6
    )


def test_chains_that_disagree_on_levels_fail_although_every_risk_agrees():
    graph = lattice(15, 15)
    assert graph.n > CHECKED_LEVELS
    table = pd.DataFrame({"area": graph.ids, "y": 5, "E": 5.0})
    shape, columns = (4, 200), {"outcome": None, "time": None}
    result = made_up("y ~ 1 + icar(area) + iid(area)", table, graph, shape, **columns)._result
    assert result.convergence.chains_agree
    result.posterior["icar_area"].values[0, :, 217] += 1
    result.posterior["iid_area"].values[0, :, 217] -= 1
    result._areas = None
    del result.convergence
    assert result.convergence.figures["areas_r_hat"] < 1.05
    assert not result.convergence.chains_agree
    assert "_area[217]" in str(result.convergence)


def test_a_plain_regression_has_no_effects(regression, tmp_path):
    fit = regression
    beta = fit._result.posterior["beta"].values.reshape(-1, 2)
    np.testing.assert_allclose(
        fit.fitted()["mean"], np.exp(beta[:, 0] + np.outer(fit.table["x"], beta[:, 1])).mean(axis=1)
    )
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit" / "effects.csv").read_text().split() == ["term,mean,sd,q025,q50,q975"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "fit" / "fitted.csv")["mean"], fit.fitted()["mean"], rtol=1e-5)


def test_parts_of_a_product_are_those_of_the_dense_gaussian():
    fit = made_up("y ~ 1 + rw1(year, by=cause):bym2(area, name='both') + iid(region)", TABLE, shape=(1, 5))
    own, weights = fit._result.posterior.isel(chain=0), fit.graph.adjacency.toarray()
    icar = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    icar /= np.exp(np.log(icar.diagonal()).mean())
    expected = xr.zeros_like(own["both"], dtype=float)
    for draw, cause in np.ndindex(5, 2):
        phi = own["both_phi"].values[draw, cause]
        # Whatever the walk's covariance is, it cancels.
        gain = phi * icar @ np.linalg.inv(phi * icar + (1 - phi) * np.eye(8))
        expected[draw, :, :, cause] = own["both"].values[draw, :, :, cause] @ gain.T
    parts = fit.parts()
    assert list(parts) == ["year", "area", "cause", "spatial", "unstructured"]
    np.testing.assert_allclose(parts["spatial"], expected.mean("draw").values.ravel(), atol=1e-6)
    np.testing.assert_allclose(parts["spatial"] + parts["unstructured"], fit.effects("both")["mean"], atol=1e-6)
    with pytest.raises(mb.InputError, match='"iid_region" is all of one kind'):
        fit.parts("iid_region")


def with_rows(fit, order=slice(None), **changed):
    """The draws of a plain regression, on its rows in another order or with other values."""
    result = fit._result
    data = replace(result.dataset, **changed)
    arrays = {name: own[order] for name, own in vars(data).items() if isinstance(own, np.ndarray)}
    periods = replace(data.periods, row=data.periods.row[order])
    data = replace(data, **arrays, table=data.table.iloc[order], periods=periods)
    return mb.Fit(Result(data, {name: result.groups[name] for name in ("posterior", "sample_stats")}, result.run))


def test_morans_i_sees_a_pattern_that_changes_sides_between_periods(regression):
    table = regression.table
    side = np.where(table["area"].isin(list("ABEF")) == (table["year"] < 2000), 1, -1)
    y = 1e4 * (1 + 0.9 * side)
    flipping = with_rows(regression, lower=y, upper=y, exposure=np.full(len(y), 1e4), design=np.zeros((len(y), 2)))
    halves, weights = np.array([1, 1, -1, -1] * 2), regression.graph.adjacency.toarray()
    moran = flipping.morans_i()
    np.testing.assert_allclose(moran["morans_i"], halves @ weights @ halves / weights.sum())
    assert (moran["p_value"] < 0.025).all()


def test_compare_pairs_rows_in_any_order_and_refuses_other_rows_or_weights(regression):
    count, data = len(regression.table), regression._result.dataset
    assert regression.table.duplicated(["area", "cause", "year", "y"]).any()
    ranking = mb.compare([regression, with_rows(regression, np.arange(count)[::-1], weights=np.ones(count))])
    np.testing.assert_allclose(ranking["se_diff"], 0, atol=1e-8)
    with pytest.raises(mb.InputError, match="different weights"):
        mb.compare([regression, with_rows(regression, weights=np.full(count, 2.0))])
    with pytest.raises(mb.InputError, match="different responses"):
        mb.compare([regression, with_rows(regression, periods=replace(data.periods, row=3 - data.periods.row))])


def test_validate_refuses_tables_of_other_data(fit, regression):
    for result in (fit, regression):
        with pytest.raises(mb.InputError, match="belongs to other data"):
            mb.validate(result, ROOT / "examples" / "inla_sids")


@pytest.mark.parametrize(("prior", "middle"), [("gamma(2, 0.1)", np.mean), ("pc_mgamma(7)", np.median)])
def test_dic_takes_the_median_of_a_size_that_has_no_mean(prior, middle):
    table = panel().query("cause == 'lung'")
    result = made_up("y ~ 1", table, latent="none", family="negative_binomial", size=prior)._result
    size, mean = middle(result.posterior["size"].values), table["E"] * np.exp(result.posterior["beta"].values.mean())
    at_middle = sum(own.sum() for *_, own in result.log_likelihood_blocks(np.arange(len(table))))
    assert at_middle == pytest.approx(stats.nbinom.logpmf(table["y"], size, size / (size + mean)).sum())


def test_an_area_with_very_many_rows_averages_them_all():
    table = panel(ages=[f"group {number}" for number in range(20)]).assign(cause="lung")
    fit = made_up("y ~ x + iid(area) + iid(age)", table, time=None)
    expected = (fit.fitted()["mean"] * table["E"]).groupby(table["area"]).sum() / table.groupby("area")["E"].sum()
    np.testing.assert_allclose(fit.areas()["mean"], expected, rtol=1e-5)
