"""A fit is not passed against R-INLA's result under another link."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_inla import to_r
from made_up_models import TRIALS, probit, with_family
from numpyro import distributions as dist
from scipy import special

import mbym_jax as mb
from mbym_jax.data.files.r_objects import RValue
from mbym_jax.inla.compare.matching import counterpart, counterpart_of_object
from mbym_jax.inla.compare.matching.findings import MISMATCH
from mbym_jax.inla.read.finding import FoundFit

from inla_cases import stand_in

MADE_UP = with_family("binomial", "probit", (), probit, Ntrials=TRIALS)


def fit_with(**changes):
    given = {"graph": None} | MADE_UP.translated().keywords | changes
    return stand_in(**given)._result


def mismatches(restated):
    return " ".join(str(finding) for finding in restated.findings if finding.kind == MISMATCH)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, ""),
        ({"link": None}, 'Another link: INLA has "probit" where the fit has "logit"'),
        (
            {
                "family": mb.Family("binomial", lambda eta: dist.Binomial(99, logits=eta), {}),
                "link": None,
                "trials": None,
            },
            'your own "binomial"',
        ),
    ],
)
def test_a_saved_fit_states_its_link(changes, words):
    found = FoundFit(RValue(to_r(MADE_UP.contents())), {})
    said = mismatches(counterpart_of_object(fit_with(**changes), found, Path("fit.rds")))
    assert words in said
    assert bool(said) == bool(words)


@pytest.mark.parametrize(("link", "is_another"), [("probit", False), ("logit", True), ("cloglog", True)])
def test_tables_show_their_link(link, is_another):
    def summary(values, names=None):
        columns = dict.fromkeys(("mean", "0.025quant", "0.5quant", "0.975quant"), values)
        return pd.DataFrame(columns | {"sd": 0.1}, index=names)

    eta = np.linspace(-2, 1, len(TRIALS))
    tables = {
        "summary.fixed": summary(np.zeros(2), ["(Intercept)", "x"]),
        "summary.linear.predictor": summary(eta),
        "summary.fitted.values": summary(special.ndtr(eta)),
    }
    assert ('show "probit"' in mismatches(counterpart(fit_with(link=link), tables))) == is_another
