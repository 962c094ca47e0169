"""A small table in space and time, and fits of it whose draws are made up."""

import itertools

import jax
import numpy as np
import pandas as pd

import mbym_jax as mb
from mbym_jax.results.draws import Reporter, groups_of
from mbym_jax.results.result import Result
from mbym_jax.results.stored.storage import format_version
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.kernel import Draws
from mbym_jax.settings import Settings

from samples import squares

MAP = squares(list("ABCDEFGH"))
YEARS = [1998, 1999, 2000, 2002]
COLUMNS = {"area": "area", "outcome": "cause", "time": "year", "expected": "E"}


def panel(ages=("all",)):
    """Every area, cause, year and age, in no order."""
    rng = np.random.default_rng(0)
    rows = itertools.product(MAP["area"], ["lung", "oral"], YEARS, ages)
    table = pd.DataFrame(rows, columns=["area", "cause", "year", "age"])
    table["region"] = np.where(table["area"] < "D", "north", "south")
    table["t"], table["x"] = (table["year"] - 2000) / 2, rng.normal(size=len(table))
    table["E"] = rng.uniform(2, 20, len(table))
    table["y"] = rng.poisson(table["E"]).astype(float)
    return table.sample(frac=1, random_state=0).sort_values("cause", kind="stable").reset_index(drop=True)


def made_up(formula, table, graph=MAP, shape=(2, 20), **given):
    """A fit with ``shape`` independent draws, which no posterior stands behind."""
    settings, dataset, model = prepare(Settings.from_call(formula, table, graph, COLUMNS | given))
    rng, (chains, length) = np.random.default_rng(0), shape
    with jax.enable_x64(True):
        coordinates = Coordinates(model)
        theta, effect = (0.3 * rng.normal(size=(*shape, *own)) for own in ((coordinates.size,), (model.size,)))
        draws = [Draws(theta[at], effect[at], {"diverging": np.zeros(length)}) for at in range(chains)]
        groups = groups_of(dataset, model, Reporter(model, coordinates), draws)
    settings = settings.updated(chains=chains, draws=length)
    run = {"format_version": format_version(dataset), "config": settings.record(), "prior_notes": []}
    return mb.Fit(Result(dataset, groups, run, None, settings, model))
