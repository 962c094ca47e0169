"""What the tests of validate share."""

import copy
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd

import mbym_jax as mb
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.report.validation import Validation
from mbym_jax.results.draws import Reporter, groups_of
from mbym_jax.results.result import Result
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.kernel import Draws
from mbym_jax.settings import Settings

from samples import ROOT

SHIPPED = ROOT / "examples" / "inla_sids"


def tables(folder=SHIPPED):
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv") if path.stem != "Cmatrix"}


def summary(draws, names=None):
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    quantiles = dict(zip(("q025", "q50", "q975"), np.quantile(draws, [0.025, 0.5, 0.975], axis=0), strict=True))
    return pd.DataFrame(columns | quantiles, index=names)


def against(fit, saved, layout=None):
    """Without draws of the prior, which take time to compile and change no verdict."""
    result = copy.copy(fit._result)
    result.hyperprior = {}
    return Validation(result, saved, layout, Thresholds())


def fails(result, group=None):
    return not result.passed and (group is None or result.verdicts[group] in ("differs", "undecided"))


def says(result, *parts):
    return all(part in "\n".join(result.obstacles) for part in parts)


def stand_in(formula, table, graph, **given):
    """A fit whose draws are noise, which is enough for lining up."""
    problem, rng = prepare(Settings.from_call(formula, table, graph, given)), np.random.default_rng(0)
    settings, dataset, model = problem
    with jax.enable_x64(True):
        coordinates = Coordinates(model)
        noise = Draws(
            rng.normal(size=(10, coordinates.size)), rng.normal(size=(10, *model.shape)), {"diverging": np.zeros(10)}
        )
        groups = groups_of(dataset, model, Reporter(model, coordinates), [noise])
    return mb.Fit(Result(dataset, groups, {}, None, settings, model))


def relabelled(fit, model=(), **priors):
    """The same draws under other settings, so that only the settings can keep a comparison from passing."""
    other = copy.copy(fit._result)
    other.settings = other.settings.updated(**priors, **dict(model))
    return mb.Fit(other)


def with_fixed(fit, name, value):
    other = relabelled(fit, **{name: value})._result
    other.posterior = other.posterior.assign({name: other.posterior[name] * 0 + value})
    other.convergence = SimpleNamespace(converged=True)
    return mb.Fit(other)
