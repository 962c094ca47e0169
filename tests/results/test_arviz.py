"""What users do with ``fit.idata``, on both generations of ArviZ."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_fits import made_up, panel
from numpyro import distributions as dist
from scipy import stats

from mbym_jax.models.log_prior import log_priors
from mbym_jax.results.draws import import_arviz
from mbym_jax.results.stored import lazy

from samples import problem

az = import_arviz()
OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def in_time():
    table = panel()
    table.loc[3, "y"] = np.nan
    return made_up("y ~ x + iid(area, name='space') + rw1(year)", table, shape=(2, 200))


@pytest.mark.portability
def test_risks_are_found_by_their_names(in_time):
    risk, areas = in_time.idata["posterior"]["risk"], in_time.areas()
    assert risk.dims == ("chain", "draw", "area", "year", "outcome")
    labels = {
        dim: xr.DataArray(areas[name].tolist()) for dim, name in [("area",) * 2, ("outcome",) * 2, ("year", "time")]
    }
    np.testing.assert_allclose(risk.sel(labels).mean(["chain", "draw"]), areas["mean"])
    posterior, row = in_time.idata["posterior"], in_time.table.iloc[0]
    place = {"area": row["area"], "year": str(row["year"])}
    eta = posterior["beta"].values @ [1, row["x"]] + (posterior["space"].astype(float) + posterior["rw1_year"]).sel(
        place
    )
    np.testing.assert_allclose(risk.sel(place).sel(outcome=row["cause"]), np.exp(eta))


def test_an_unknown_risk_stays_out_of_the_posterior():
    idata = made_up("y ~ 1 + iid(age)", panel(("young", "old")).query("area != 'C'")).idata
    assert "risk" not in idata["posterior"]
    assert np.isnan(idata["predictions"]["risk"]).any(["chain", "draw", "year", "outcome"]).values.nonzero() == ([2],)


@pytest.mark.portability
def test_nothing_is_worked_out_until_it_is_read_and_then_it_is_the_same_however_it_is_read(in_time, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 4000)
    monkeypatch.setattr(lazy, "LARGE_VALUES", 4000)
    with monkeypatch.context() as patch:
        patch.setattr(lazy.LazyDraws, "outer", lambda *_: pytest.fail("draws were read"))
        idata, every_row = in_time.to_arviz(integrated=False), in_time.posterior_predictive()
        repr(in_time.to_arviz()), in_time.log_likelihood()
    for own in (idata["posterior_predictive"]["response"], idata["log_likelihood"]["response"], every_row):
        some = own.isel(row=[61, 2, 33], draw=slice(5, 9)).values
        # Counts must be equal. On some processors, the last bit of a log likelihood depends on the size of its block.
        np.testing.assert_allclose(some, own.values[:, 5:9, [61, 2, 33]], rtol=1e-13)
    assert np.shares_memory(every_row.values, every_row.values)
    assert 3 in every_row["row"]
    assert 3 not in idata["posterior_predictive"]["row"]
    mean = in_time._result.row_mean(np.arange(64)).transpose(1, 2, 0) * in_time.table["E"].to_numpy(float)
    residuals = ((every_row.values - mean) / np.sqrt(mean)).reshape(400, 64)
    assert abs(residuals.mean(axis=0)).max() < 5 / 20
    assert abs(np.corrcoef(residuals.T) - np.eye(64)).max() < 0.3  # blocks share no random numbers
    np.testing.assert_allclose(
        idata["log_likelihood"]["response"], np.delete(stats.poisson.logpmf(in_time.table["y"], mean), 3, axis=-1)
    )


@pytest.mark.slow
@pytest.mark.portability
@pytest.mark.filterwarnings("ignore::UserWarning")
class TestOnSids:
    def test_loo_and_compare_are_those_of_the_criteria(self, sids_fit):
        loo, ours = az.loo(sids_fit.idata, pointwise=True), sids_fit.criteria().totals()["elpd_loo"]
        assert (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(ours, abs=0.2)
        assert (loo.pareto_k > 0.7).sum() <= 2
        plain = az.loo(sids_fit.to_arviz(integrated=False), reff=1.0, pointwise=True)
        assert (plain.pareto_k > 0.7).sum() > 2
        table = az.compare(
            {"plain": plain, "integrated": sids_fit.idata} if OLD else {"plain": plain, "integrated": loo}
        )
        assert set(table.index) == {"plain", "integrated"}

    def test_loo_pit_is_that_of_the_criteria(self, sids_fit):
        """ArviZ 1 takes a random point of the step at the count."""
        ours = sids_fit.criteria().pointwise
        pit = np.asarray(az.loo_pit(sids_fit.idata, y="response") if OLD else az.loo_pit(sids_fit.idata)["response"])
        assert (pit < ours["pit"] + 0.06).all()
        assert (pit > ours["pit"] - ours["cpo"] * (not OLD) - 0.06).all()

    def test_plots(self, sids_fit):
        idata = sids_fit.idata
        if OLD:
            assert len(az.plot_ppc(idata, num_pp_samples=5, mean=False).lines) > 5
        else:
            assert "observed_dist" in az.plot_ppc_dist(idata, num_samples=5).viz
            assert "observed_markers" in az.plot_ppc_rootogram(idata).viz
        az.plot_forest(idata, var_names=["risk"], coords={"area": ["37007", "37009"]}, combined=True)
        axes = plt.gcf().axes
        assert any("37009" in text.get_text() for own in axes for text in (*own.get_yticklabels(), *own.texts))
        plt.close("all")


@pytest.mark.portability
def test_power_scaling_finds_the_prior_that_decides():
    """The made-up coefficients have sd 0.3. One prior is as narrow, and the other is a hundred times as wide."""
    priors = {"intercept": "normal(0, 30)", "fixed": "normal(0, 0.3)"}
    idata = made_up("y ~ x", panel(), shape=(2, 1000), latent="none", **priors).to_arviz(integrated=False)
    beta = idata["posterior"]["beta"].values
    np.testing.assert_allclose(idata["log_prior"]["beta"], stats.norm(0, [30, 0.3]).logpdf(beta).sum(axis=-1))
    intercept, slope = az.psens(idata, var_names=["beta"]) if OLD else az.psense(idata, var_names=["beta"])["beta"]
    assert intercept < 0.05 < slope
    assert OLD or list(az.psense_summary(idata, var_names=["beta"])["prior"] > 0.05) == [False, True]


def correlations(covariances):
    sigma = np.sqrt(covariances.diagonal(0, 1, 2))
    return covariances / sigma[:, None] / sigma[..., None]


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("wishart(5, 0.5)", lambda own: stats.wishart(5, 0.5 * np.eye(2)).logpdf(own.T)),
        ("wishart_precision(5, 0.5)", lambda own: stats.invwishart(5, 2 * np.eye(2)).logpdf(own.T)),
        pytest.param(
            dist.Wishart(4.0, np.eye(2)), lambda own: stats.wishart(4, np.eye(2)).logpdf(own.T), marks=pytest.mark.slow
        ),
        (
            "lkj(3)",
            lambda own: stats.beta(3, 3).logpdf(correlations(own)[:, 0, 1] / 2 + 0.5) - own.trace(0, 1, 2) / 2,
        ),
        (
            "inlamsm_wishart(4)",
            lambda own: (
                stats.wishart(4, np.eye(2)).logpdf(np.linalg.inv(own).T) - 1.5 * np.log(own[:, 0, 0] * own[:, 1, 1])
            ),
        ),
    ],
    ids=["wishart", "precision", "object", "lkj", "inlamsm"],
)
def test_the_log_prior_of_a_covariance(prior, expected):
    sigma = {"sigma": "halfnormal(1)"} if prior == "lkj(3)" else {}
    model = problem(latent="imcar", covariance=prior, intercept="flat", fixed=0.5, **sigma).model
    own = stats.wishart(4, np.eye(2)).rvs(6, random_state=0)
    draws = {"beta": np.zeros((6, 2)), "covariance": own, "sigma": np.sqrt(own.diagonal(0, 1, 2))}
    with jax.enable_x64(True):
        found = log_priors(model, draws, (6,))
    assert "beta" not in found
    assert np.ptp(sum(found.values()) - expected(own)) < 1e-9


def test_the_log_prior_of_terms_and_of_the_default_fixed_effects(in_time):
    idata, design = in_time.to_arviz(integrated=False), in_time._result.model.design
    assert set(idata["log_prior"].data_vars) == {"beta", "space_sigma", "rw1_year_sigma"}
    size = in_time._result.model.spread[0]
    wide = stats.multivariate_normal(cov=100 * size**2 * len(design) * np.linalg.inv(design.T @ design))
    assert np.ptp(idata["log_prior"]["beta"].values - wide.logpdf(idata["posterior"]["beta"].values)) < 1e-9
    # The PC prior with P(sigma > 1) = 0.01.
    expected = stats.expon(scale=-1 / np.log(0.01)).logpdf(idata["posterior"]["space_sigma"])
    np.testing.assert_allclose(idata["log_prior"]["space_sigma"], expected)


@pytest.mark.slow
@pytest.mark.portability
def test_the_prior_on_request(caplog):
    table, given = panel().assign(y=lambda own: own["y"].mask(own.index == 3)), {"sigma": "halfnormal(0.5)"}
    fit = made_up("y ~ 1 + iid(area, name='space')", table, intercept="normal(1, 0.2)", **given)
    idata = fit.to_arviz(prior=True)
    prior, new = idata["prior"], idata["prior_predictive"]["response"]
    assert stats.kstest(prior["space_sigma"].values.ravel(), stats.halfnorm(scale=0.5).cdf).pvalue > 1e-4
    np.testing.assert_allclose(
        prior["risk"].sel(area="B", year="1999", outcome="oral"),
        np.exp(prior["beta"][..., 0] + prior["space"].sel(area="B")),
    )
    pd.testing.assert_index_equal(new.indexes["row"], idata["observed_data"]["response"].indexes["row"])
    assert new.shape == (1, 1000, 63)
    with pytest.raises((KeyError, AttributeError)):
        fit.idata["prior"]

    flat = made_up("y ~ 1 + iid(area, name='space')", table, intercept="flat", **given).to_arviz(prior=True)
    assert list(flat["prior"].data_vars) == ["space_sigma"]
    assert "there is no prior_predictive" in caplog.text
