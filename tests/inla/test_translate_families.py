"""Families and links of saved fits, against densities that are written by hand from R-INLA's C source."""

import re
from dataclasses import replace

import numpy as np
import pytest
from made_up_inla import NORMAL, Hyper, MadeUp, Y
from made_up_models import IID, SCALE, TRIALS, WITH_ZEROS, pc_mgamma, scaled, with_family
from scipy import integrate, special, stats
from translated_density import Written, spread_of_gaps

import mbym_jax as mb
from mbym_jax.data.files.r_objects import read_r_object
from mbym_jax.inla.read.names import FAMILY_PARAMETERS, split

from samples import mbym
from selection import slow_but

SIZE = Hyper("pc.mgamma", (7,), pc_mgamma)
# R-INLA's results have no name for loglog or cauchit.
UNNAMED = "invalid-linkfunction"


def distance_of_t(df):
    """R-INLA's table of the divergence ends its integral at 60 sqrt(df / (df - 2))."""
    t, u = stats.t(df, scale=(1 - 2 / df) ** 0.5), np.linspace(0, np.arcsinh(60 * (df / (df - 2)) ** 0.5), 4001)
    x = np.sinh(u)
    return (4 * integrate.simpson(t.pdf(x) * (t.logpdf(x) - stats.norm.logpdf(x)) * np.cosh(u), x=u)) ** 0.5


def pc_dof(theta):
    """P(df < 15) = 0.5."""
    low, middle, high = (distance_of_t(2 + np.exp(theta + step)) for step in (-2e-4, 0, 2e-4))
    return np.log(0.5) * middle / distance_of_t(15) + np.log(low - high)


def nbinomial(mean, log_size):
    return stats.nbinom(np.exp(log_size), np.exp(log_size) / (np.exp(log_size) + mean))


def type_0(law, theta, y=WITH_ZEROS):
    zero = special.expit(theta)
    return np.log(np.where(y == 0, zero, (1 - zero) * law.pmf(y) / (1 - law.pmf(0)))).sum()


def with_extra(law, zero):
    return np.log(zero * (WITH_ZEROS == 0) + (1 - zero) * law.pmf(WITH_ZEROS)).sum()


def type_2(law, mean, theta):
    return with_extra(law, 1 - (mean / (1 + mean)) ** np.exp(theta))


def poisson_2(eta, theta):
    return type_2(stats.poisson(SCALE * np.exp(eta)), SCALE * np.exp(eta), theta)


def nbinomial_0(eta, log_size, theta):
    return type_0(nbinomial(SCALE * np.exp(eta), log_size), theta)


def nbinomial_2(eta, log_size, theta):
    return type_2(nbinomial(SCALE * np.exp(eta), log_size), SCALE * np.exp(eta), theta)


def binomial_0(eta, theta):
    return type_0(stats.binom(TRIALS, np.exp(-np.exp(-eta))), theta)


def binomial_1(eta, theta):
    return with_extra(stats.binom(TRIALS, special.expit(eta)), special.expit(theta))


def binomial_2(eta, theta):
    """Its zeros follow the logistic of eta, though the link is the probit."""
    return type_2(stats.binom(TRIALS, special.ndtr(eta)), np.exp(eta), theta)


def betabinomial_1(eta, of_rho, theta):
    p, rho = special.expit(eta), special.expit(of_rho)
    law = stats.betabinom(TRIALS, p * (1 - rho) / rho, (p * rho - p - rho + 1) / rho)
    return with_extra(law, special.expit(theta))


def lognormal(eta, theta):
    return stats.lognorm.logpdf(Y, (np.exp(theta) * SCALE) ** -0.5, scale=np.exp(eta)).sum()


def student(scale):
    def log_likelihood(eta, theta, of_df):
        df = 2 + np.exp(of_df)
        return stats.t.logpdf(Y, df, eta, (df / (df - 2) * np.exp(theta) * scale) ** -0.5).sum()

    return log_likelihood


def binomial(inverse_link):
    return lambda eta: stats.binom.logpmf(Y, TRIALS, inverse_link(eta)).sum()


def gaussian_logit(eta, theta):
    return stats.norm.logpdf(Y / 9, special.expit(eta), np.exp(-theta / 2)).sum()


def counts(name, hyper, log_likelihood):
    """R-INLA ignores the scale of counts."""
    return with_family(name, "log", hyper, log_likelihood, WITH_ZEROS, E=SCALE, scale=SCALE)


def trials(name, link, hyper, log_likelihood, y=WITH_ZEROS, control=None):
    controls = {"control.family": ({"link": "default", "control.link": {"model": "default"}} | (control or {}),)}
    return with_family(name, link, hyper, log_likelihood, y, Ntrials=TRIALS, **controls)


CASES = {
    "poisson2": counts("zeroinflatedpoisson2", (NORMAL,), poisson_2),
    "nbinomial0": counts("zeroinflatednbinomial0", (SIZE, NORMAL), nbinomial_0),
    "nbinomial2": counts("zeroinflated.nbinomial.2", (SIZE, Hyper()), nbinomial_2),
    "binomial0": trials("zeroinflatedbinomial0", UNNAMED, (NORMAL,), binomial_0, control={"link": "loglog"}),
    "binomial1": trials("zeroinflatedbinomial1", "logit", (NORMAL,), binomial_1),
    "binomial2": trials("zeroinflatedbinomial2", "probit", (NORMAL,), binomial_2),
    "betabinomial1": trials("zeroinflatedbetabinomial1", "logit", (NORMAL, NORMAL), betabinomial_1),
    "lognormal": with_family("lognormal", "identity", (Hyper(),), lognormal, scale=SCALE),
    "fixed lognormal": with_family("lognormal", "identity", (Hyper(fixed_at=0.7),), lognormal, scale=SCALE),
    "t": with_family("T", "identity", (Hyper(), Hyper("pc.dof", (15, 0.5), pc_dof)), student(1.0)),
    "scaled t": with_family("t", "identity", (Hyper(), Hyper()), student(SCALE), scale=SCALE),
    "fixed t": with_family("t", "identity", (Hyper(fixed_at=0.7), Hyper(fixed_at=1.0)), student(SCALE), scale=SCALE),
    "cauchit": trials("xbinomial", UNNAMED, (), binomial(stats.cauchy.cdf), Y, {"control.link": {"model": "cauchit"}}),
    "ccloglog": trials("binomial", "ccloglog", (), binomial(lambda eta: np.exp(-np.exp(-eta))), Y),
    "gaussian logit": with_family("gaussian", "logit", (Hyper(),), gaussian_logit, Y / 9),
}


@pytest.mark.parametrize("name", slow_but(["poisson2"], CASES))
def test_the_written_config_has_r_inlas_posterior(name, x64, tmp_path):
    assert spread_of_gaps(CASES[name], CASES[name].translated(), tmp_path) < 1e-6


@pytest.mark.slow
def test_the_density_of_another_type_is_told_apart(x64, tmp_path):
    made_up = replace(CASES["nbinomial0"], log_likelihood=nbinomial_2)
    assert spread_of_gaps(made_up, made_up.translated(), tmp_path) > 1


def test_the_degrees_of_freedom_are_reported_as_r_inla_reports_them():
    _, df, _ = CASES["t"].translated().hyperparameters
    assert (df.variable, df.reported(np.log(3)), df.scale.theta(3.0)) == ("df", pytest.approx(5), 0)


@pytest.mark.parametrize(
    ("label", "parameter"),
    [
        ("dof_intern for student-t", "df"),
        ("log precision for the student-t observations", "noise"),
        ("Log precision for the lognormal observations", "noise"),
        ("intern zero-probability parameter for zero-inflated poisson_2", "zero_power"),
        ("parameter alpha.intern for zero-inflated nbinomial2", "zero_power"),
        ("intern zero-probability parameter for zero-inflated binomial_0", "zero_probability"),
        ("rho_intern for zero-inflated betabinomial_1", "overdispersion"),
    ],
)
def test_a_label_of_a_table_names_one_parameter_of_a_family(label, parameter):
    text, term = split(label)
    assert term is None
    assert [name for name, (_, pattern) in FAMILY_PARAMETERS.items() if re.search(pattern, text)] == [parameter]


REFUSED = {
    'the family "ZeroInflated.BetaBinomial.2"': MadeUp([IID], families={"ZeroInflated.BetaBinomial.2": ("logit", ())}),
    'the link "logitoffset" in the family "Binomial"': trials("Binomial", "logitoffset", (), None),
    'the link "sn" in the family "betabinomial"': trials("betabinomial", "sn", (NORMAL,), None),
    'the link "gevit" in the family "binomial"': trials("binomial", UNNAMED, (), None, control={"link": "gevit"}),
    "does not say which link": trials("binomial", UNNAMED, (), None),
    'a scale in the family "xbinomial"': with_family("xbinomial", "logit", (), None, Ntrials=TRIALS, scale=SCALE),
    "Ntrials that are not whole": with_family("zeroinflatedbinomial0", "logit", (NORMAL,), None, Ntrials=TRIALS + 0.5),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_model_as_it_was_written(message):
    with pytest.raises(mb.InputError, match=message):
        REFUSED[message].translated()


def pc_precision(theta):
    """P(sd > 1) = 0.01."""
    return np.log(0.01) * np.exp(-theta / 2) - theta / 2


def of_zero_inflated(data, eta, log_size, theta):
    likelihood = type_0(nbinomial(data["E"] * np.exp(eta), log_size), theta, data["y"])
    return likelihood + pc_mgamma(log_size) - 0.2 * (theta + 1) ** 2 / 2


def of_other_family(data, eta, theta):
    return stats.lognorm.logpdf(data["y"], np.exp(-theta / 2), scale=np.exp(eta)).sum() + pc_precision(theta)


def of_other_link(data, eta):
    return stats.binom.logpmf(data["y"], data["births"], 1 - np.exp(-np.exp(eta))).sum()


SAVED = {"zero_inflated": of_zero_inflated, "other_family": of_other_family, "other_link": of_other_link}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_fit_has_the_posterior_that_is_written_by_hand(name, reference_data, x64, tmp_path):
    """Each is ``y ~ nw + f(area, model = "besag", scale.model = TRUE)`` on the SIDS counties."""
    path = reference_data / "reference" / "inla_current" / name / "fit.rds"
    data = {key: column.numbers() for key, column in read_r_object(path, "inla")[".args"]["data"].items()}
    translation = mb.translate(path)
    adjacency = translation.keywords["graph"].adjacency.toarray()
    structure = scaled(np.diag(adjacency.sum(axis=1)) - adjacency)
    written, random, gaps = Written(translation, tmp_path), np.random.default_rng(0), []
    for _ in range(3):
        point = random.normal(size=len(translation.hyperparameters))
        theta = written.theta(point)
        beta, field = translation.saved.fixed["mean"].to_numpy() + random.normal(size=2) / 3, random.normal(size=100)
        field = (field - field.mean()) / 5
        eta = beta[0] + beta[1] * data["nw"] + field[data["area"].astype(int) - 1]
        by_hand = SAVED[name](data, eta, *theta[:-1]) - 0.001 * beta[1] ** 2 / 2 + pc_precision(theta[-1])
        by_hand += (99 * theta[-1] - np.exp(theta[-1]) * field @ structure @ field) / 2
        gaps.append(written.log_posterior(point, beta, {"area": field}) - by_hand)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.slow
def test_the_fitted_values_of_a_lognormal_are_compared_as_logs(reference_data, tmp_path, capsys):
    mbym("validate", reference_data / "reference" / "inla_current" / "other_family" / "fit.rds", "--out", tmp_path)
    assert re.search("Risks: +(agrees|close)", capsys.readouterr().out)
