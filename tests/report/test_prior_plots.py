"""The densities that the plot of priors draws, against closed forms and against draws from the model's own prior."""

import numpy as np
import pytest
from made_up_fits import COLUMNS, MAP, made_up, panel
from numpyro import distributions as dist
from scipy import integrate, stats

from mbym_jax.models.priors import marginals
from mbym_jax.models.simulation import draw_hyperprior
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

pytestmark = pytest.mark.usefixtures("x64")


def distance(marginal, draws):
    """The largest gap between the probabilities that the density and the draws give to 8 stretches."""
    cuts = np.quantile(draws, np.linspace(0.1, 0.9, 9))
    x = np.linspace(cuts[:-1], cuts[1:], 101, axis=1)
    return abs(integrate.simpson(marginal.at(x), x=x) - 0.1).max()


def allowed(count):
    """Five standard errors."""
    return 5 * np.sqrt(0.1 * 0.9 / count)


@pytest.mark.parametrize("of_precision", [False, True])
def test_the_marginals_of_a_wishart_are_those_of_scipys_draws(of_precision):
    matrices = stats.wishart(5.5, 0.4 * np.eye(3)).rvs(40_000, random_state=0)
    matrices = np.linalg.inv(matrices) if of_precision else matrices
    sigma = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    draws = {"sigma": sigma[:, 2], "correlation": matrices[:, 2, 0] / sigma[:, 2] / sigma[:, 0]}
    for df, right in ((5.5, True), (6.5, False)):
        for name, own in marginals.of_wishart(3, df, 0.4, of_precision).items():
            assert (distance(own[0], draws[name]) < allowed(40_000)) == right


def test_a_share_of_gammas_and_sorted_uniforms_are_betas():
    x = np.linspace(0.01, 0.99, 20)
    share = marginals.of_share(*(marginals.marginal_of(dist.Gamma(shape, 1e-3)) for shape in (2.0, 5.0)))
    np.testing.assert_allclose(share.at(x), stats.beta(2, 5).pdf(x), rtol=1e-8)
    for rank, own in enumerate(marginals.of_sorted([marginals.marginal_of(dist.Uniform())] * 3)):
        np.testing.assert_allclose(own.at(x), stats.beta(3 - rank, 1 + rank).pdf(x), rtol=1e-6)


def test_the_plot_holds_the_density_itself(sids_fit):
    curves = {axis.get_title(): axis.lines[0].get_xydata().T for axis in sids_fit.plot_priors().axes}
    laws = {"sigma[79]": stats.chi(4), "phi[74]": stats.uniform(), "correlation[79, 74]": stats.semicircular()}
    for name, law in laws.items():
        np.testing.assert_allclose(curves[name][1], law.pdf(curves[name][0]), rtol=1e-9)


@pytest.mark.slow
def test_every_kind_of_prior_has_the_density_of_its_draws():
    table = panel().assign(cause=lambda own: own["cause"].where(own["year"] < 2002, "skin"))
    terms = [
        "mbym(area, name='lkj'):ar1(year)",
        "mmodel(area, loadings='free', name='free')",
        "generic2(region, C=C, loading=cause, name='two')",
    ]
    priors = {
        "lkj": {"covariance": "lkj(2)", "sigma": ["pc(1, 0.1)", "halfnormal(2)", 0.5]},
        "free": {"alpha": ["uniform", "uniform(0.2, 0.9)", "logit_normal(1, 2)"], "free_loadings": "normal(0, 2)"},
    }
    given = {"priors": priors, "objects": {"C": np.array([[2.0, -1], [-1, 2]])}}
    *_, model = prepare(Settings.from_call("y ~ 1 + " + " + ".join(terms), table, MAP, COLUMNS | given))
    known = {name: own for term in model.terms for name, own in term.marginals().items()}
    drawn = draw_hyperprior(model, 10_000)
    assert set(drawn) - set(known) == {"lkj_covariance", "free_covariance"}
    for name, own in known.items():
        for marginal, draws in zip(own, drawn[name][1].reshape(10_000, -1).T, strict=True):
            assert draws.std() < 1e-12 or distance(marginal, draws) < allowed(10_000), name


@pytest.mark.slow
def test_a_marginal_without_a_known_density_says_that_it_is_from_draws():
    loadings = [["normal(1, 1)", 0.0], ["normal(0, 1)", "normal(1, 1)"]]
    fit = made_up("y ~ 1", panel(), latent="mmodel", loadings="free", free_loadings=loadings)
    labels = {axis.get_title(): axis.get_legend_handles_labels()[1] for axis in fit.plot_priors().axes}
    assert labels["alpha[1]"] == ["posterior", "prior"]
    assert labels["sigma[lung]"] == ["posterior", "prior, from draws"]
