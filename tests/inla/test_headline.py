"""What leads a verdict, and what does not decide it: negligible terms, far tails, modes, CPO and absent marginals.

The draws are made up, and so is "R-INLA", which is exact unless a test gives it another law of one sd.
"""

import html
import json
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import mbym_jax as mb
from mbym_jax.inla.compare import tails
from mbym_jax.inla.compare.agreement import Thresholds, growth, judged, measure
from mbym_jax.inla.compare.modes import modes_against
from mbym_jax.inla.read.marginals import InlaMarginal
from mbym_jax.inla.read.names import SD
from mbym_jax.inla.read.saved_fit import SavedFit, SavedTerm
from mbym_jax.inla.translate.translation import Hyperparameter, PairedLevels, Translation
from mbym_jax.report import headline
from mbym_jax.results.draws import labelled
from mbym_jax.results.result import Result
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

import references
from inla_cases import against, summary, tables
from samples import squares

FIXED, RISKS, HYPER, EFFECTS = "fixed effects", "risks", "hyperparameters", "random effects"
AREAS = list("ABCD")
TABLE = pd.DataFrame({"area": AREAS * 3, "year": np.repeat([1, 2, 3], 4), "y": np.arange(12) % 5 + 1, "E": 1.0})
FORMULA = "y ~ 1 + bym(area, name='space') + iid(year, name='space_time')"
NAMES = {"space_sigma_u": "u for id", "space_sigma_v": "v for id", "space_time_sigma": "Log precision for t"}


def law(median, spread=0.2, tail=0.0, far=10):
    """A lognormal sd, of which the share ``tail`` lies ``far`` times as high."""
    return lambda rng, shape: median * np.exp(spread * rng.normal(size=shape)) * far ** (rng.random(shape) < tail)


USUAL = {"space_sigma_u": law(0.5), "space_sigma_v": law(0.3), "space_time_sigma": law(0.2)}


def drawn(shape, seed, laws):
    """The linear predictor has a posterior sd of 0.28, before the years' effects."""
    rng = np.random.default_rng(seed)
    draws = {name: own(rng, shape) for name, own in (USUAL | laws).items()}
    draws["beta"] = rng.normal(-1, 0.2, size=(*shape, 1))
    draws["space"] = rng.normal([-0.6, -0.2, 0.2, 0.6], 0.2, size=(*shape, 4))
    # Only the median of the sd reaches the levels, so that its tail is all that differs.
    draws["space_time"] = np.median(draws["space_time_sigma"]) * rng.normal(size=(*shape, 3))
    return draws


@pytest.fixture(scope="module")
def problem():
    return prepare(Settings.from_call(FORMULA, TABLE, squares(AREAS), {"area": "area", "expected": "E"}))


def fit_of(problem, draws):
    settings, dataset, model = problem
    dims = {"beta": ("term",), "space": ("area",), "space_time": ("year",)}
    variables = {name: (dims.get(name, ()), values) for name, values in draws.items()}
    groups = {"posterior": variables, "sample_stats": {"diverging": ((), np.zeros((4, 1000), bool))}}
    groups = {name: labelled(dataset, own) for name, own in groups.items()}
    return mb.Fit(Result(dataset, groups, {"config": settings.record()}, None, settings, model))


def density(values):
    heights, edges = np.histogram(values, 120)
    return np.column_stack([(edges[1:] + edges[:-1]) / 2, heights])


def inla_of(**laws):
    draws = drawn((100_000,), 2, laws)
    eta = draws["beta"] + np.tile(draws["space"], 3) + np.repeat(draws["space_time"], 4, axis=1)
    theta = {name: SD.theta(draws[variable]) for variable, name in NAMES.items()}
    saved = SavedFit(
        "fit.rds",
        fixed=summary(draws["beta"], ["(Intercept)"]),
        predictor=summary(eta),
        theta=summary(np.column_stack(list(theta.values())), list(theta)),
        effects={"id": summary(draws["space"]), "t": summary(draws["space_time"])},
        theta_marginals={name: density(values) for name, values in theta.items()},
        terms=[SavedTerm("id"), SavedTerm("t")],
    )
    known = tuple(Hyperparameter(name, name, variable, (), SD, np.exp) for variable, name in NAMES.items())
    effects = (
        PairedLevels("id", np.arange(4), "space", np.arange(4)),
        PairedLevels("t", np.arange(3), "space_time", np.arange(3)),
    )
    return Translation({}, saved, {"(Intercept)": "Intercept"}, known, effects)


def compared(problem, mcmc, inla):
    return against(fit_of(problem, drawn((4, 1000), 1, mcmc)), inla_of(**inla))


def verdict_of(result, quantity):
    return tuple(result.table.set_index("quantity").loc[quantity, ["verdict", "rule"]])


def top_of_page(result, folder):
    result.save(folder)
    return " ".join(html.unescape((folder / "validation.html").read_text().partition("<h2>")[0]).split())


class TestNegligible:
    def test_a_term_with_an_sd_near_a_hundredth_decides_nothing_and_is_named_everywhere(self, problem, tmp_path):
        result = compared(problem, {"space_time_sigma": law(0.01, 0.8)}, {"space_time_sigma": law(0.02)})
        assert set(result.verdicts.values()) == {"agrees"}
        assert result.passed
        assert not result.wants_draws
        negligible = result.table.query("verdict == 'negligible'")["quantity"]
        assert set(negligible) == {"space_time_sigma", "t[row 1]", "t[row 2]", "t[row 3]"}
        assert result.headline == (
            "INLA agrees with MCMC in its fixed effects, risks, hyperparameters and random effects. "
            "INLA and MCMC both find f(t) negligible."
        )
        assert str(result).startswith(result.headline)
        # 0.01 over the predictor's sd of 0.283 is 0.035, and the gap is still given.
        top = top_of_page(result, tmp_path)
        assert "and 0.04 by MCMC. space_time_sigma is 0.0204 (sd 0.0041) by INLA and 0.01" in top
        record = json.loads((tmp_path / "validation.json").read_text())
        assert (record["headline"], record["negligible"]) == (result.headline, ["f(t)"])

    @pytest.mark.parametrize(("mcmc", "inla"), [(0.01, 0.15), (0.15, 0.01)])
    @pytest.mark.parametrize("sd", ["space_time_sigma", "space_sigma_v"])
    def test_a_term_that_either_side_finds_large_differs(self, problem, sd, mcmc, inla):
        result = compared(problem, {sd: law(mcmc)}, {sd: law(inla)})
        assert result.verdicts[HYPER] == "differs"
        assert "negligible" not in result.headline

    def test_one_part_of_a_bym_can_be_negligible_alone(self, problem):
        result = compared(problem, {"space_sigma_v": law(0.01, 0.8)}, {"space_sigma_v": law(0.02)})
        assert list(result.table.query("verdict == 'negligible'")["quantity"]) == ["space_sigma_v"]
        assert "find the unstructured part of f(id) negligible" in result.headline
        assert result.passed

    def test_a_small_sd_that_carries_a_large_effect_is_judged(self, problem):
        """As that of an unscaled walk does."""
        draws, inla = drawn((4, 1000), 1, {}), inla_of()
        draws["space_time_sigma"] /= 40
        inla.saved.theta[["mean", "q025", "q50", "q975"]] += np.array([[0], [0], [2 * np.log(20)]])
        inla.saved.theta_marginals["Log precision for t"][:, 0] += 2 * np.log(20)
        result = against(fit_of(problem, draws), inla)
        assert not result.obstacles
        assert verdict_of(result, "space_time_sigma")[0] == "differs"


class TestTails:
    def test_a_far_tail_is_said_and_passes(self, problem, tmp_path):
        result = compared(problem, {"space_sigma_u": law(0.5, tail=0.04, far=3)}, {})
        assert verdict_of(result, "space_sigma_u") == ("close", "tail alone")
        assert result.passed
        assert not result.wants_draws
        assert result.headline == (
            "INLA agrees with MCMC in its fixed effects, risks and random effects. INLA is close to MCMC in its "
            "hyperparameters. INLA misjudges the far tail of space_sigma_u."
        )
        top = top_of_page(result, tmp_path)
        assert "Take the 95% interval of space_sigma_u from MCMC" in top
        assert "Nothing that was compared" not in top

    @pytest.mark.parametrize(
        ("mcmc", "inla"),
        [
            (law(0.6, tail=0.04, far=3), law(0.5)),
            (law(0.5, 0.08), law(0.5, tail=0.04, far=3)),
            (law(0.5, 0.45), law(0.5)),
        ],
    )
    def test_a_gap_in_the_centre_differs_with_or_without_a_tail(self, problem, mcmc, inla):
        result = compared(problem, {"space_sigma_u": mcmc}, {"space_sigma_u": inla})
        assert verdict_of(result, "space_sigma_u") == ("differs", "central 68%")
        assert result.headline.startswith("INLA agrees with MCMC in its fixed effects, risks and random effects.")
        assert not result.passed

    @pytest.mark.parametrize(
        ("sd", "stretch", "verdict"), [(1, 1, "agrees"), (1.25, 1.25, "close"), (2, 2, "differs"), (0.2, 1, "differs")]
    )
    def test_an_sd_that_rests_on_a_few_draws_leaves_the_verdict_to_the_interval(self, sd, stretch, verdict):
        """A chain that visits a hyperparameter's far tail can put a few draws of a risk 50 sds out."""
        draws = np.random.default_rng(0).normal(size=(1, 4, 4000))
        draws[0, 0, :6] = 50
        inla = pd.DataFrame([{"mean": 0, "sd": sd, "q025": -1.96 * stretch, "q50": 0, "q975": 1.96 * stretch}])
        table = judged(measure(draws, inla, []), Thresholds())
        assert table["interval_ratio"].item() == pytest.approx(stretch, abs=4 * table["interval_ratio_mcse"].item())
        assert table["verdict"].item() == verdict
        assert growth(table, Thresholds()) == 1

    def test_the_central_measures_have_their_closed_forms_and_honest_errors(self):
        draws, x = np.exp(np.random.default_rng(0).normal(size=(300, 4, 500))), np.linspace(-6, 6, 2001)
        table = tails.measure_centre(draws, [InlaMarginal(1.2 * np.exp(x), stats.norm.cdf(x), True)] * 300)
        for name, value in {"central_difference": 0.2 / np.sinh(1), "central_ratio": 1.2}.items():
            assert table[name].mean() == pytest.approx(value, abs=4 * table[name].std() / np.sqrt(300))
            assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.15)


def with_modes(shares, centres, inla_shares):
    """Log sds that are normal about each mode's ``centres``, and an INLA that gives the modes other shares."""
    rng, centres, x = np.random.default_rng(0), np.array(centres, float), np.linspace(-12, 6, 2001)
    labels = rng.choice(len(shares), size=(4, 1000), p=shares)
    pairs = {}
    for name, along in zip("uvw", centres.T, strict=False):
        cdf = stats.norm.cdf(x[:, None], along, 0.4) @ inla_shares
        pairs[name] = np.exp(rng.normal(along[labels], 0.4)), InlaMarginal(np.exp(x), cdf, True)
    return modes_against(labels + 1, pairs)


TWO, THREE = [[-1, -4.5, 0], [-4.5, -1, 0]], [[-1, -4.5], [-4.5, -1], [-1, -1]]


class TestModes:
    @pytest.mark.parametrize(
        ("shares", "centres", "inla_shares", "words"),
        [
            ([0.6, 0.4], TWO, [0.6, 0.4], "INLA covers both."),
            ([0.6, 0.4], TWO, [1, 0], "INLA sits in mode 1, and misses"),
            ([0.6, 0.4], TWO, [0, 1], "INLA sits in mode 2, and misses"),
            ([0.6, 0.4], TWO, [0, 0], "INLA sits in none of them."),
            ([0.99, 0.01], TWO, [0, 1], "INLA sits in mode 2, and misses"),
            ([0.5, 0.3, 0.2], THREE, [0.5, 0.3, 0.2], "INLA covers them all."),
            ([0.5, 0.3, 0.2], THREE, [1, 0, 0], "INLA sits in mode 1, and misses"),
            ([0.5, 0.3, 0.2], THREE, [0, 0, 1], "INLA sits in mode 3, and misses"),
        ],
    )
    def test_where_inla_sits(self, shares, centres, inla_shares, words):
        found = with_modes(shares, centres, inla_shares)
        np.testing.assert_allclose([mode.share for mode in found], shares, atol=0.03)
        missed = sum(mode.share for mode in found if mode.missed)
        expected = sum(share for share, given in zip(shares, inla_shares, strict=True) if not given and share > 0.05)
        assert missed == pytest.approx(expected, abs=0.03)
        assert words in headline.of_modes(found)
        assert ("misses" in words) == (f"misses {missed:.0%} of" in headline.of_modes(found))

    def test_a_mode_is_placed_by_the_hyperparameters_that_mark_it(self):
        first, _ = with_modes([0.6, 0.4], TWO, [1, 0])
        assert first.medians == pytest.approx({"u": np.exp(-1), "v": np.exp(-4.5)}, rel=0.05)

    def test_one_mode_that_matters_is_not_remarked_on(self):
        assert with_modes([1.0], TWO[:1], [1]) == with_modes([0.99, 0.01], TWO, [1, 0]) == []

    @pytest.mark.parametrize("labelled_modes", [False, True])
    def test_a_term_that_is_large_in_a_mode_that_inla_misses_is_not_negligible(self, problem, labelled_modes, tmp_path):
        """Over all the draws its size is 0.07 * 0.2^2 / 0.08, which is within the limit."""
        draws = drawn((4, 1000), 1, {"space_sigma_v": law(0.01, tail=0.07, far=20)})
        fit = fit_of(problem, draws)
        if labelled_modes:
            fit._result.statistics["mode"] = ("chain", "draw"), 1 + (draws["space_sigma_v"] > 0.05)
        result = against(fit, inla_of(space_sigma_v=law(0.01)))
        assert ("negligible" in result.headline) == (not labelled_modes)
        assert result.verdicts[HYPER] == ("close" if labelled_modes else "agrees")
        if labelled_modes:
            top = top_of_page(result, tmp_path)
            assert all("INLA sits in mode 1, and misses 7% of" in text for text in (result.headline, top))
            assert "hyperparameters agree" not in top
            assert "Mode 2 has 7% of the draws, with space_sigma_v near 0.20. INLA misses it." in str(result)


@pytest.mark.slow
def test_inla_sits_in_one_mode_of_a_bym_on_sids(reference_data):
    """Its sds are 0.03 and 0.21, where the unstructured part carries the effect."""
    folder = references.inla_folder("sids74_bym")
    result = mb.validate(folder / "fit.rds", graph=references.beside("sids74_bym")["graph"], max_draws=1000)
    modes = result.fit.modes()
    unstructured = modes["sigma_v"].where(modes["sigma_u"] < 0.1).idxmax()
    missed = modes["share"].drop(unstructured).sum()
    assert f"INLA sits in mode {unstructured}, and misses {missed:.0%} of the probability." in result.headline
    assert result.verdicts[HYPER] == "differs"
    assert "negligible" not in result.headline
    assert "index" not in " ".join(result.reasons)


class TestTopOfThePage:
    @pytest.mark.slow
    def test_it_says_that_nothing_needs_changing_only_if_the_cpo_holds_too(self, sids_fit, tmp_path):
        cpo = sids_fit.criteria().pointwise[["cpo", "pit"]].assign(failure=0.0)
        frames = tables() | {"pointwise": cpo}
        assert "Nothing that was compared" in top_of_page(mb.validate(sids_fit, frames), tmp_path)
        cpo.loc[cpo.index[::2], "cpo"] /= 3
        result = mb.validate(sids_fit, frames)
        top = top_of_page(result, tmp_path)
        assert "Nothing that was compared" not in top
        assert all("INLA's CPO or PIT is far off, in" in text for text in (top, result.headline))
        assert result.passed
        # Tables show neither the model nor the priors.
        assert "same model" not in top + result.statement()

    def test_a_criterion_that_is_far_off_is_said(self, problem):
        fit, inla = fit_of(problem, drawn((4, 1000), 1, {})), inla_of()
        inla.saved.criteria = {"waic": 0.0}
        inla.saved.criteria = {"waic": against(fit, inla).criteria.loc["waic", "mcmc"] + 1}
        assert "WAIC" not in against(fit, inla).headline
        inla.saved.criteria["waic"] += 10
        assert "INLA's WAIC is" in against(fit, inla).headline

    @pytest.mark.parametrize("doubt", [{"layout": "note"}, {"cautions": ("The file does not show the graph.",)}])
    def test_the_model_is_called_the_same_only_where_that_is_known(self, problem, doubt):
        fit, inla = fit_of(problem, drawn((4, 1000), 1, {})), inla_of()
        assert "on the same model, data and priors" in against(fit, inla).statement()
        statement = against(fit, replace(inla, **doubt)).statement()
        assert "checked against MCMC (" in statement

    def test_each_rule_that_gave_a_verdict_is_stated(self, problem, tmp_path):
        inla = inla_of()
        inla.saved.predictor.loc[0, "q50"] += 0.2
        inla.saved.predictor.loc[1, "q975"] += 0.8
        inla.saved.predictor.loc[2, "sd"] *= 1.2
        inla.saved.fixed[["mean", "q025", "q50", "q975"]] += 0.05
        result = against(fit_of(problem, drawn((4, 1000), 1, {})), inla)
        assert list(result.table.query("group == @RISKS")["rule"][:3]) == ["shape", "quantile", "sd"]
        assert verdict_of(result, "beta[(Intercept)]") == ("close", "mean")
        top, rules = top_of_page(result, tmp_path), headline.rules(Thresholds())
        assert set(result.table["rule"]) <= {"", *rules}
        assert all(rule in top for rule in rules.values())
        # 0.1 + 1.96 log(1.1), and 0.5 + 1.96 log(1.5).
        assert "agrees within 0.29 sd and is close within 1.29" in top


def test_a_heavy_tailed_summary_without_a_marginal_contradicts_nothing(problem):
    """The sd is over twice what a normal with its quantiles has."""
    draws, inla = drawn((4, 1000), 1, {}), inla_of()
    inla.saved.fixed["sd"] *= 2.2
    result = against(fit_of(problem, draws), inla)
    assert not result.obstacles
    assert "lacks marginals of: fixed effects, linear predictors, random effects." in str(result)
    inla.saved.fixed["mean"] += 1
    assert "do not fit the mean and sd" in against(fit_of(problem, draws), inla).obstacles[0]


def test_the_index_is_not_blamed_for_a_hyperparameter_that_keeps_its_prior(problem):
    result = compared(problem, {"space_sigma_v": law(0.15)}, {})
    result._fit.hyperprior = {"space_sigma_v": law(0.3)(np.random.default_rng(0), 10_000)}
    assert result.reasons == ["INLA's posterior of \"space_sigma_v\" merely repeats the prior, and the fit's does not."]


def test_an_effect_that_alone_is_off_is_inlas_error_and_leaves_the_risks_their_verdict(sids_fit):
    """Classic mode can put means off their constraints while the linear predictor holds."""
    frames = tables()
    effect = frames["summary_random_term"]
    effect[["mean", "0.025quant", "0.5quant", "0.975quant"]] += effect["sd"].median()
    result = mb.validate(sids_fit, frames)
    assert not result.obstacles
    assert result.verdicts[RISKS] in ("agrees", "close")
    assert result.verdicts[EFFECTS] == "differs"
    assert "The random effects differ from MCMC in" in result.statement()


@pytest.mark.parametrize(("term", "is_counted"), [("iid(area)", False), ("icar(area)", True)])
def test_islands_are_counted_only_for_a_term_on_the_map(term, is_counted, caplog):
    caplog.set_level(logging.INFO, "mbym_jax")
    graph = mb.Graph(sparse.csr_array(([1, 1], ([0, 1], [1, 0])), (4, 4)), AREAS)
    prepare(Settings.from_call(f"y ~ 1 + {term}", TABLE, graph, {"area": "area", "expected": "E"}))
    assert ("2 are islands" in caplog.text) == is_counted
