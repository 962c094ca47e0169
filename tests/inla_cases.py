"""What the tests of validate share."""

import copy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
from made_up_inla import to_r

import mbym_jax as mb
from mbym_jax.data.files.r_objects import RValue, read_r_object
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.inla.compare.matching import counterpart_of_object
from mbym_jax.inla.read.finding import FoundFit, find_fit
from mbym_jax.inla.read.from_r import saved_fit_of
from mbym_jax.report.validation import Validation
from mbym_jax.results.draws import Reporter, groups_of
from mbym_jax.results.result import Result
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.kernel import Draws
from mbym_jax.settings import Settings

import references
from samples import ROOT

SHIPPED = ROOT / "examples" / "inla_sids"


def tables(folder=SHIPPED):
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv") if path.stem != "Cmatrix"}


def summary(draws, names=None):
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    quantiles = dict(zip(("q025", "q50", "q975"), np.quantile(draws, [0.025, 0.5, 0.975], axis=0), strict=True))
    return pd.DataFrame(columns | quantiles, index=names)


def against(fit, saved, layout=None):
    """Without draws of the prior, which take time to compile and change no verdict.

    ``saved`` is a translation, or R's object.
    """
    result = copy.copy(fit._result)
    result.hyperprior = {}
    if isinstance(saved, RValue):
        saved = counterpart_of_object(result, FoundFit(saved, {}), Path("fit.rds"))
    return Validation(result, saved, layout, Thresholds())


def read_file(path):
    return saved_fit_of(find_fit(path, None).fit, path)


def reference_object(name):
    return read_r_object(references.inla_folder(name) / "fit.rds", "inla")


def edited(value, changes):
    """An R list with new elements, each under a path such as ``".args/family"``. A number is a position."""
    for path, new in changes.items():
        key, _, rest = path.partition("/")
        items = list(value.items())
        names, nodes = [name for name, _ in items], [item._node for _, item in items]
        if not key.isdigit() and key not in names:
            names, nodes = [*names, key], [*nodes, to_r(None)]
        at = int(key) if key.isdigit() else names.index(key)
        nodes[at] = edited(RValue(nodes[at]), {rest: new})._node if rest else to_r(new)
        attributes = {name: attribute._node for name, attribute in value.attributes()}
        value = RValue(to_r(tuple(nodes), **attributes | {"names": names}))
    return value


def slim(saved):
    """Without the criteria and the marginals of rows and levels, which take long and bear on no obstacle."""
    return edited(saved, dict.fromkeys(["waic", "dic", "cpo", "marginals.linear.predictor", "marginals.random"]))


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
            rng.normal(size=(10, coordinates.size)), rng.normal(size=(10, model.size)), {"diverging": np.zeros(10)}
        )
        groups = groups_of(dataset, model, Reporter(model, coordinates), [noise])
    return mb.Fit(Result(dataset, groups, {}, None, settings, model))


def relabelled(fit, model=(), **priors):
    """The same draws under other settings, so that only the settings can keep a comparison from passing."""
    other = copy.copy(fit._result)
    other.settings = other.settings.updated(**priors, **dict(model))
    vars(other).pop("model", None)
    return mb.Fit(other)


def with_fixed(fit, name, value):
    other = relabelled(fit, **{name: value})._result
    other.posterior = other.posterior.assign({name: other.posterior[name] * 0 + value})
    other.convergence = SimpleNamespace(converged=True)
    return mb.Fit(other)
