"""What the tests of agencies' tables share."""

import itertools
import re
import tomllib

import numpy as np
import pandas as pd

from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

from brought_tables import FIXTURES, GRAPH, IDS

AGES = ["0-14", "15-44", "45-64", "65+"]
WEEKS = [str(day.date()) for day in pd.date_range("2020-11-02", periods=14, freq="7D")]


def agency(case, **changes):
    given = read_config(FIXTURES / "agency" / case / "fit.toml").keywords()
    return prepare(Settings.from_keywords(given | changes)).dataset


def problem_of(table, formula="y ~ 1", graph=GRAPH, **keys):
    given = {"area": "area", "population": "pop", "latent": "iid", "formula": formula, "table": table, "file": graph}
    return prepare(Settings.from_keywords(given | keys), check_posterior=False)


def read(table, formula="y ~ 1", graph=GRAPH, **keys):
    return problem_of(table, formula, graph, **keys).dataset


def grid(mean=20.0, seed=0, ids=IDS, **levels):
    """Poisson counts ``y`` and populations ``pop`` for each area and each combination of ``levels``."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(itertools.product(ids, *levels.values()), columns=["area", *levels])
    people = rng.integers(5000, 15000, len(frame))
    return frame.assign(pop=people, y=rng.poisson(mean * people / 10000))


def running(frame, *series):
    return frame.assign(y=frame.groupby(["area", *series])["y"].cumsum())


def advice(message, key):
    """The setting of ``key`` that a message advises, read as a config file would be."""
    setting = re.search(rf'\b{key} = ("(\\.|[^"\\])*"|\{{.*?" \}}|true)', str(message))
    assert setting, message
    return tomllib.loads(setting[0])


def counts_by(dataset, *columns):
    """The fitted counts, by the text of ``columns``."""
    labels = zip(*(dataset.table[name].astype(str) for name in columns), strict=True)
    return dict(zip(labels, dataset.lower, strict=True))


def true_counts(frame, *columns):
    return dict(zip(zip(*(frame[name].astype(str) for name in columns), strict=True), frame["y"], strict=True))
