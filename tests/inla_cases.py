"""What the tests of validate share."""

import copy
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd

import mbym_jax as mb
from mbym_jax.api import _config
from mbym_jax.config import record
from mbym_jax.inla.agreement import Thresholds
from mbym_jax.problem import prepare
from mbym_jax.report.validation import Validation
from mbym_jax.results.layout import Reporter, groups_of
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.kernel import Draws

from samples import ROOT

SHIPPED = ROOT / "examples" / "inla_sids"


def tables(folder=SHIPPED):
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv") if path.stem != "Cmatrix"}


def against(fit, saved, layout=None):
    return Validation(fit, saved, layout, Thresholds(), {})


def stand_in(formula, table, graph, **given):
    """A fit whose draws are noise, which is enough for lining up."""
    problem, rng = prepare(_config(formula, table, graph, given)), np.random.default_rng(0)
    config, dataset, model = problem
    with jax.enable_x64(True):
        coordinates = Coordinates(model)
        noise = Draws(
            rng.normal(size=(10, coordinates.size)), rng.normal(size=(10, *model.shape)), {"diverging": np.zeros(10)}
        )
        groups = groups_of(dataset, Reporter(model, coordinates), [noise])
    return mb.Fit(dataset, groups, {"config": record(config)}, None, problem)


def relabelled(fit, model=(), **priors):
    """The same draws under other settings, so that only the settings can keep a comparison from passing."""
    other = copy.copy(fit)
    other.run = copy.deepcopy(fit.run)
    other.run["config"]["priors"] |= priors
    other.run["config"]["model"] |= dict(model)
    return other


def with_fixed(fit, name, value):
    other = relabelled(fit, **{name: value})
    other._posterior = fit._posterior.assign({name: fit._posterior[name] * 0 + value})
    other.convergence = SimpleNamespace(converged=True)
    return other
