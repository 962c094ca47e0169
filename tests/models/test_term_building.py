"""How terms are built: the prior of each hyperparameter, the steps of ar1, and limits."""

import numpy as np
import pytest
from frame_cases import space_time, term_problem
from scipy import stats

import mbym_jax as mb
from mbym_jax.models.priors.named import correlation, parse_prior
from mbym_jax.models.terms.temporal import in_steps

FORMULA = "y ~ 1 + iid(area, name='a') + ar1(year, name='b') + ar1(t):exchangeable(region, name='c')"


def priors_of(formula=FORMULA, **settings):
    return term_problem(formula, **settings).settings.priors.priors


def test_a_terms_own_prior_comes_before_the_bare_one_and_that_before_the_preset():
    found = priors_of(preset="inla", rho="uniform", priors={"a": {"sigma": 0.5}, "c": {"rho2": 0.1}})
    assert found == {
        "a": {"sigma": 0.5},
        "b": {"sigma": "gamma_precision(1, 5e-5)", "rho": "uniform"},
        "c": {"sigma": "gamma_precision(1, 5e-5)", "rho": "uniform", "rho2": 0.1},
    }


def test_each_factor_has_its_own_prior_from_the_preset():
    found = priors_of(preset="inla")["c"]
    precisions = [float(found[key].split()[-1][:-1]) ** -2 for key in ("rho", "rho2")]
    np.testing.assert_allclose(precisions, [0.15, 0.2])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": {"trend": {"sigma": 1.0}}}, 'priors names "trend".*Its terms are "a", "b", "c"'),
        ({"priors": {"a": {"sigam": 1}}}, r'no use for a prior on sigam \(nearest: "sigma"\)'),
        ({"priors": {"fixd": {"income": "flat"}}}, r'"fixd" \(nearest: "fixed"\)'),
        ({"priors": {"a": {"rho": 0.5}}}, 'the term "a" has no use for a prior on rho'),
        ({"priors": {"b": {"rho": 1.5}}}, r"ar1\(year.*rho = 1.5 is out of range"),
        ({"phi": 0.5}, "this model has no use for a prior on phi"),
        ({"scale": False}, "scale is an option of latent"),
    ],
)
def test_a_prior_or_option_without_a_place_is_refused(settings, message):
    with pytest.raises(mb.InputError, match=message):
        priors_of(**settings)


@pytest.mark.parametrize("levels", [2, 5])
def test_the_logit_normal_on_rho_is_on_r_inlas_scale(levels, x64):
    prior, rho = parse_prior("rho", "logit_normal(0.3, 2)", correlation(levels)), np.array([-0.2, 0.1, 0.9])
    theta, slope = np.log((1 + (levels - 1) * rho) / (1 - rho)), levels / (1 + (levels - 1) * rho) / (1 - rho)
    np.testing.assert_allclose(prior.log_prob(rho), stats.norm.logpdf(theta, 0.3, 2) + np.log(slope))


@pytest.mark.parametrize(
    ("values", "steps"),
    [
        ([1990, 1995, 2005], [0, 1, 3]),
        ([0, 4, 10], [0, 2, 5]),
        ([0.1, 0.2, 0.4], [0, 1, 3]),
        ([0, 1, 2.7], [0, 1, 2.7]),
    ],
)
def test_ar1_counts_in_the_common_step(values, steps):
    np.testing.assert_allclose(in_steps(np.array(values, dtype=float)), steps)


@pytest.mark.parametrize("term", ["exchangeable(year)", "rw2(year, free_trend=False)"])
def test_a_dense_structure_has_a_limit(term):
    table = space_time(years=range(1001)).iloc[:1001]
    with pytest.raises(mb.InputError, match="at most 1,000 levels, and there are 1,001"):
        term_problem(f"y ~ 1 + {term}", table=table)
