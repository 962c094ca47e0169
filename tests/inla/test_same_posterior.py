"""A fit with terms, written by hand, against the model that a saved fit holds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_inla import AREA, NORMAL, YEAR, MadeUp, W, X, Y
from made_up_models import AR1, BESAG, IID, SCALE

import mbym_jax as mb
from mbym_jax.inla.compare.matching.restating import restated

from inla_cases import against, stand_in

GAMMA = "gamma_precision(1, 0.1)"
# The user's areas are in another order than R-INLA's, and have names.
ORDER, NAMES = np.array([3, 0, 5, 1, 4, 2]), np.array(list("ABCDEF"))
TABLE = pd.DataFrame({"cases": Y, "z": X, "county": NAMES[AREA], "t": YEAR + 2001, "E": SCALE})
BY_HAND = {
    "formula": "cases ~ 1 + z + iid(county, name='noise_of_area') + ar1(t, name='trend') + icar(county, scale=False)",
    "table": TABLE,
    "graph": mb.Graph(W[ORDER][:, ORDER], list(NAMES[ORDER])),
    "area": "county",
    "expected": "E",
    "family": "negative_binomial",
    "size": "gamma(1, 0.1)",
    "latent": "none",
    "intercept": "flat",
    "fixed": "normal(0, 31.6227766)",
}
PRIORS = {
    "noise_of_area": {"sigma": GAMMA},
    "trend": {"sigma": GAMMA, "rho": "logit_normal(0.3, 1.41421356)"},
    "icar_county": {"sigma": GAMMA},
}


@pytest.fixture(scope="module")
def translation():
    terms = [BESAG, replace(IID, text="f(area2, model='iid')"), AR1]
    families = {"nbinomial": ("log", (replace(NORMAL, prior="loggamma", param=(1, 0.1)),))}
    return MadeUp(terms, {"area2": AREA + 1}, {"E": SCALE}, families).translated()


def compared(translation, priors=(), swap=("", ""), **changes):
    given = BY_HAND | {"formula": BY_HAND["formula"].replace(*swap), "priors": PRIORS | dict(priors)} | changes
    fit = stand_in(**given)
    return fit, against(fit, restated(translation, fit._result))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"swap": ("1 + z", "1 + z + offset(log(E))"), "table": TABLE.assign(one=1.0), "expected": "one"}]
)
def test_names_and_the_order_of_terms_and_areas_do_not_count(translation, changes):
    fit, result = compared(translation, **changes)
    assert not [own for own in result.obstacles if "INLA's" not in own or "partner" in own]
    rows, posterior = result.table.set_index("quantity"), fit._result.posterior
    for theirs, ours in (("area", "icar_county"), ("area2", "noise_of_area")):
        assert rows.loc[f"{theirs}[2]", "mcmc_mean"] == pytest.approx(posterior[ours].sel(county="B").mean().item())
    assert {"beta[x]", "trend_rho", "icar_county_sigma", "log size"} <= set(rows.index)
    # An offset that stands for R-INLA's E is put on its side too.
    shift = rows.loc["predictor[row 1]", "inla_mean"] - translation.saved.predictor["mean"].iloc[0]
    assert shift == pytest.approx(np.log(SCALE[0]) * bool(changes))


OTHERS = {
    "hyperpriors or the rankdef of ar1": {"priors": {"trend": PRIORS["trend"] | {"rho": "logit_normal(2, 1)"}}},
    "rankdef of ar1(t, name='trend')": {"priors": {"trend": PRIORS["trend"] | {"rho": "uniform(-0.9, 1)"}}},
    "differ in their structure, graph, scaling": {"swap": (", scale=False", "")},
    "and f(area) differ in their structure": {"graph": mb.Graph(W, list(NAMES[ORDER]))},
    "diagonals of icar": {"swap": ("scale=False", "scale=False, diagonal=5")},
    'random term "year" (AR1 model) has no partner': {"table": TABLE.assign(t=np.roll(YEAR, 1))},
    "the response differs in 1 of 60 rows (row 3:": {"table": TABLE.assign(cases=Y + (np.arange(len(Y)) == 2))},
    "size has another prior": {"size": "gamma(5, 1)"},
    '"x" has no partner': {"table": TABLE.assign(z=2 * X)},
}


@pytest.mark.slow
@pytest.mark.parametrize("message", OTHERS)
def test_another_posterior_is_named_and_gets_no_verdict(translation, message):
    _, result = compared(translation, **OTHERS[message])
    assert message in " ".join(result.obstacles)
    assert set(result.verdicts.values()) == {"undecided"}


@pytest.mark.slow
def test_a_fit_without_the_noise_of_classic_mode_has_the_same_model(reference_data):
    translation = mb.translate(reference_data / "reference" / "inla_current" / "classic_noise" / "fit.rds")
    given = dict(translation.keywords)
    given["formula"] = " + ".join(part for part in given["formula"].split(" + ") if "predictor_noise" not in part)
    given["priors"] = {name: priors for name, priors in given["priors"].items() if name != "predictor_noise"}
    fit = stand_in(**given)
    result = against(fit, restated(translation, fit._result))
    assert not result.obstacles + result.cautions
    assert "counts as INLA's error" in " ".join(result.reasons)
