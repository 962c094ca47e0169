"""A model with terms against an "R-INLA" whose result is exact by construction, and then wrong in one way at a time."""

import copy
import html
import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mbym_jax as mb
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.inla.read.names import LOG, LOGIT, PLAIN, SD
from mbym_jax.inla.read.saved_fit import SavedFit, SavedTerm
from mbym_jax.inla.translate.translation import IMPROPER, Hyperparameter, PairedLevels, Translation
from mbym_jax.results.draws import labelled
from mbym_jax.results.result import Result
from mbym_jax.runs.problem import prepare
from mbym_jax.runs.validation import Decided
from mbym_jax.settings import Settings

from inla_cases import against, summary
from samples import squares

FIXED, RISKS, HYPER, EFFECTS = "fixed effects", "risks", "hyperparameters", "random effects"
FORMULA = "y ~ 1 + x + offset(o) + bym2(area, name='space') + rw1(year, name='trend', loading=cause)"
AREAS, YEARS = list("ABCD"), ["1", "2", "3"]
TABLE = pd.MultiIndex.from_product([["lung", "oral"], [1, 2, 3], AREAS], names=["cause", "year", "area"]).to_frame(
    False
)
TABLE = TABLE.assign(x=np.linspace(-1, 1, 24), o=np.linspace(0.5, 2, 24), y=np.arange(24) % 5 + 1)
# Each quantity is normal on R-INLA's scale, with the sd 0.1 and these means.
BETA, SPACE, TREND = np.array([-1.0, 0.3]), np.array([-0.6, -0.2, 0.2, 0.6]), np.array([0.4, 0.0, -0.4])
THETA = {
    "Log size for the nbinomial observations": ("size", (), LOG, 2.0),
    "Log precision for id": ("space_sigma", (), SD, 1.0),
    "Logit phi for id": ("space_phi", (), LOGIT, 0.5),
    "Log precision for t": ("trend_sigma", (), SD, 3.0),
    "Beta_intern for t2": ("trend_loading", (0,), PLAIN, 1.5),
}
# R-INLA numbers the areas backwards.
ORDER = np.array([3, 2, 1, 0])


def truth(shape, seed):
    rng = np.random.default_rng(seed)
    means = {"beta": BETA, "space": SPACE, "trend": TREND} | {name: own[3] for name, own in THETA.items()}
    return {name: mean + 0.1 * rng.normal(size=(*shape, *np.shape(mean))) for name, mean in means.items()}


def fit_of(problem, length):
    settings, dataset, model = problem
    draws = truth((4, length), seed=1)
    variables = {"beta": (("term",), draws["beta"]), "space": (("area",), draws["space"])}
    variables["trend"] = ("year",), draws["trend"]
    for name, (variable, index, scale, _) in THETA.items():
        values = scale.value(draws[name])
        variables[variable] = (("cause_loaded",), values[..., None]) if index else ((), values)
    groups = {"posterior": variables, "sample_stats": {"diverging": ((), np.zeros((4, length), bool))}}
    settings = settings.updated(draws=length)
    groups = {name: labelled(dataset, own) for name, own in groups.items()}
    return mb.Fit(Result(dataset, groups, {"config": settings.record()}, None, settings, model))


@pytest.fixture(scope="module")
def problem():
    given = {"area": "area", "time": "year", "family": "negative_binomial", "expected": "E"}
    return prepare(Settings.from_call(FORMULA, TABLE.assign(E=1.0), squares(AREAS), given))


@pytest.fixture(scope="module")
def fit(problem):
    return fit_of(problem, 1000)


@pytest.fixture(scope="module")
def exact():
    draws = truth((40_000,), seed=2)
    copied = draws["trend"] * draws["Beta_intern for t2"][:, None]
    year, area = TABLE["year"].to_numpy() - 1, TABLE["area"].map(AREAS.index).to_numpy()
    eta = draws["beta"][:, :1] + draws["beta"][:, 1:] * TABLE["x"].to_numpy() + TABLE["o"].to_numpy()
    eta = eta + draws["space"][:, area] + np.where(TABLE["cause"] == "oral", copied[:, year], draws["trend"][:, year])
    effects = {"id": np.hstack([draws["space"][:, ORDER], 5 * draws["space"]]), "t": draws["trend"], "t2": copied}
    saved = SavedFit(
        "<b>.rds",
        fixed=summary(draws["beta"], ["(Intercept)", "I(x)"]),
        predictor=summary(eta),
        fitted=summary(np.exp(eta)),
        theta=summary(np.column_stack([draws[name] for name in THETA]), list(THETA)),
        effects={name: summary(own).assign(ID=np.arange(own.shape[1]) + 1) for name, own in effects.items()},
        offset=TABLE["o"].to_numpy(),
        terms=[SavedTerm("id", "BYM2 model"), SavedTerm("t", "RW1 model"), SavedTerm("t2", "Copy")],
    )
    return Translation(
        {},
        saved,
        {"(Intercept)": "Intercept", "I(x)": "x"},
        tuple(Hyperparameter(name, f"Exp {name}", *own[:3], np.exp) for name, own in THETA.items()),
        (
            PairedLevels("id", np.arange(4), "space", ORDER),
            PairedLevels("t", np.arange(3), "trend", np.arange(3)),
            PairedLevels("t2", np.arange(3), "trend", np.arange(3), ("trend_loading", (0,))),
        ),
        cautions=("The <interaction> absorbs a main effect.",),
        checks=("The sizes agree.",),
    )


@pytest.fixture
def inla(exact):
    return replace(exact, saved=copy.deepcopy(exact.saved))


def table_of(inla, part):
    return inla.saved.effects[part] if part in inla.saved.effects else getattr(inla.saved, part)


def distort(table, row, shift=0.0, stretch=1.0):
    label, places = table.index[row], ["mean", "q025", "q50", "q975"]
    mean, sd = table.loc[label, ["mean", "sd"]]
    table.loc[label, places] = mean + shift * sd + stretch * (table.loc[label, places] - mean)
    table.loc[label, "sd"] = stretch * sd


def test_the_exact_result_agrees_in_every_quantity(fit, inla):
    result = against(fit, inla)
    assert result.verdicts == dict.fromkeys([FIXED, RISKS, HYPER, EFFECTS], "agrees")
    assert result.table["group"].value_counts().to_dict() == {RISKS: 48, EFFECTS: 10, HYPER: 5, FIXED: 2}
    assert not (result.obstacles)
    (note,) = result.notes
    assert 'space_sigma for "Exp Log precision for id"' in note
    assert not (result.wants_draws)
    rows = result.table.set_index("quantity")
    assert rows.loc["log size", "inla_mean"] == pytest.approx(2, abs=0.005)
    assert rows.loc["id[1]", "mcmc_mean"] == pytest.approx(0.6, abs=0.01)
    assert rows.loc["t2[1]", "mcmc_mean"] == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("change", [{"shift": 1.0}, {"stretch": 0.5}])
@pytest.mark.parametrize(
    ("part", "row", "group", "quantity"),
    [
        ("fixed", 1, FIXED, "beta[I(x)]"),
        ("theta", 0, HYPER, "log size"),
        ("theta", 3, HYPER, "trend_sigma"),
        ("theta", 4, HYPER, "trend_loading[oral]"),
        ("id", 3, EFFECTS, "id[4]"),
        ("t2", 0, EFFECTS, "t2[1]"),
        ("fitted", 23, RISKS, "risk[row 24]"),
    ],
)
def test_one_moved_or_narrow_quantity_differs_and_is_named(fit, inla, part, row, group, quantity, change):
    distort(table_of(inla, part), row, **change)
    result = against(fit, inla)
    assert {name: own for name, own in result.verdicts.items() if own != "agrees"} == {group: "differs"}
    assert list(result.table.query("verdict == 'differs'")["quantity"]) == [quantity]
    assert f"{quantity} is " in result.statement()
    assert not result.passed


@pytest.mark.parametrize(("part", "group"), [("fixed", FIXED), ("theta", HYPER), ("t", EFFECTS), ("predictor", RISKS)])
def test_a_permuted_result_differs(fit, inla, part, group):
    table, columns = table_of(inla, part), ["mean", "sd", "q025", "q50", "q975"]
    table[columns] = table[columns].to_numpy()[::-1]
    assert against(fit, inla).verdicts[group] == "differs"


def without(inla, what):
    """R-INLA's side loses a quantity, and the translation does not list it."""
    saved = inla.saved
    if what == "fixed":
        saved.fixed = saved.fixed.iloc[:1]
    elif what == "theta":
        saved.theta = saved.theta.iloc[1:]
    else:
        del saved.effects["id"], saved.terms[0]
    return inla


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda own: replace(own, fixed={"(Intercept)": "Intercept"}), '"I(x)" has no partner'),
        (lambda own: replace(own, hyperparameters=own.hyperparameters[:-1]), '"Beta_intern for t2" has no partner'),
        (lambda own: replace(own, effects=own.effects[:-1]), '"t2" (Copy) has no partner'),
        (
            lambda own: replace(own, effects=(own.effects[0]._replace(position=ORDER // 2), *own.effects[1:])),
            "2 levels",
        ),
        (lambda own: without(own, "fixed"), "beta[x] has no partner"),
        (lambda own: without(own, "theta"), "size has no partner"),
        (lambda own: without(own, "term"), 'levels of the fit\'s "space"'),
    ],
)
def test_what_has_no_partner_leaves_all_undecided_even_where_the_numbers_differ(fit, inla, spoil, named):
    distort(inla.saved.predictor, 0, shift=3)
    result = against(fit, spoil(inla))
    assert set(result.verdicts.values()) == set(result.table["verdict"]) == {"undecided"}
    assert named in " ".join(result.obstacles)
    assert not (result.statement())
    assert not (result.wants_draws)


def test_chains_that_have_not_converged_say_nothing_of_inla(problem, inla):
    distort(inla.saved.fixed, 0, shift=5)
    result = against(fit_of(problem, 40), inla)
    assert set(result.verdicts.values()) == {"undecided"}
    assert not result.statement()
    assert "have not converged" in result.reasons[0]


def test_a_reported_hyperparameter_must_follow_from_the_internal_one(fit, inla):
    inla.saved.medians = np.exp(inla.saved.theta["q50"]).add_prefix("Exp ")
    assert against(fit, inla).passed
    inla.saved.medians.iloc[4] *= 1.2
    assert against(fit, inla).verdicts[HYPER] == "undecided"


def test_a_gap_near_the_limit_wants_draws_until_it_is_decided_also_in_a_worker(problem, fit, inla):
    distort(inla.saved.fixed, 0, shift=0.49 - against(fit, inla).table["mean_difference"][0])
    goal = pickle.loads(pickle.dumps(Decided(inla, None, Thresholds())))
    result = goal.verdict(fit._result)
    # The draws are independent, so 10,000 of them are ample.
    assert 2.5 < goal.growth(fit._result) < 3.5
    assert goal.verdict(fit._result) is result
    assert (result.verdicts[FIXED], result.on_limit) == ("undecided", [])
    assert Decided(inla, None, Thresholds(close_mean=0.6)).growth(fit._result) == 1


def test_a_gap_on_the_limit_is_named_so_once_the_draws_are_ample_and_does_not_pass(problem, inla):
    fit = fit_of(problem, 3000)
    distort(inla.saved.fixed, 0, shift=0.5 - against(fit, inla).table["mean_difference"][0])
    result = against(fit, inla)
    assert (result.verdicts[FIXED], result.on_limit) == ("undecided", [FIXED])
    assert not result.passed
    assert not result.wants_draws
    assert "The fixed effects are on the limit between close and differing in 1 of 2." in result.statement()
    assert all(words in str(result) for words in ("undecided, on the limit", "Report the MCMC estimates of the fixed"))
    assert "--max-draws" not in str(result)


def test_exceedance_leaves_out_an_offset_that_is_an_expected_count(fit, inla):
    """The last row's risk is above 1 with this probability, and R-INLA is moved until it is sure of the opposite."""
    mean, sd = inla.saved.predictor.loc[23, ["mean", "sd"]]
    distort(inla.saved.predictor, 23, shift=10)
    (changed,) = against(fit, inla).conclusions.query("beyond_noise").itertuples()
    assert changed.row == 24
    assert changed.mcmc == pytest.approx(stats.norm.sf(2, mean, sd), abs=0.01)
    assert changed.inla == pytest.approx(special.ndtr((mean - 2) / sd + 10), abs=0.01)


def test_the_page_opens_with_the_statement_the_cautions_and_the_advice(fit, inla, tmp_path):
    distort(inla.saved.theta, 3, shift=2)
    result = against(fit, inla)
    result.save(tmp_path)
    page, record = (tmp_path / "validation.html").read_text(), json.loads((tmp_path / "validation.json").read_text())
    top = html.unescape(page[: page.index("<table")])
    for words in ("4 chains of 1,000 draws", "The levels of f(t2) agree", "differ from MCMC in 1 of 5", "inla.rerun"):
        assert words in top
    assert inla.cautions[0] in top
    assert "<interaction>" not in page
    assert "<b>" not in page
    assert (record["statement"], record["cautions"]) == (result.statement(), list(inla.cautions))
    assert inla.cautions[0] in str(result)


def test_a_marginal_of_another_shape_is_named_for_that(fit, inla):
    """It has two narrow peaks and a little at its median, with the right mean and sd."""
    x = np.linspace(-1.2, -0.8, 401)
    peaks = stats.norm.pdf(abs(x + 1), 0.1, 0.003) + 0.05 * stats.norm.pdf(x, -1, 0.003)
    inla.saved.fixed_marginals["(Intercept)"] = np.column_stack([x, peaks])
    inla.saved.fixed.loc["(Intercept)", ["q025", "q50", "q975"]] = -1.105, -1.0, -0.895
    result = against(fit, inla)
    assert not result.obstacles
    assert result.verdicts[FIXED] == "differs"
    assert "distribution functions are up to 0.3" in result.statement()


def test_the_statement_counts_what_is_undecided_beside_what_differs(fit, inla):
    distort(inla.saved.fixed, 0, shift=0.49 - against(fit, inla).table["mean_difference"][0])
    distort(inla.saved.fixed, 1, shift=2)
    assert "The fixed effects differ from MCMC in 1 of 2, and are undecided in 1." in against(fit, inla).statement()


def test_levels_that_only_inla_has_keep_the_random_effects_from_passing(fit, inla):
    inla.saved.effects["t"] = inla.saved.effects["t"].iloc[[0, 1, 2, 2]].assign(ID=range(4))
    assert {name: own for name, own in against(fit, inla).verdicts.items() if own != "agrees"} == {EFFECTS: "undecided"}


def test_of_an_improper_posterior_only_risks_and_hyperparameters_are_judged(fit, inla):
    distort(inla.saved.fixed, 0, shift=5)
    result = against(fit, replace(inla, cautions=(f"{IMPROPER} it has a flat level.",)))
    assert result.verdicts == {FIXED: "undecided", EFFECTS: "undecided", RISKS: "agrees", HYPER: "agrees"}
    assert not result.wants_draws
    assert "fixed effects" not in result.statement()
