"""What the tests of tables share."""

from itertools import pairwise
from pathlib import Path

import mbym_jax as mb
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

from samples import problem

FIXTURES = Path(__file__).parent / "fixtures"
IDS = [f"A{number:02}" for number in range(1, 13)]
GRAPH = mb.Graph.from_edges(list(pairwise(IDS)), ids=IDS)


def configured(folder, changes):
    given = read_config(folder / "fit.toml").keywords()
    return prepare(Settings.from_keywords(given | changes)).dataset


def brought(case, **changes):
    return configured(FIXTURES / "brought" / case, changes)


def agency(case, **changes):
    return configured(FIXTURES / "agency" / case, changes)


def read(table, formula="y ~ 1", graph=GRAPH, **more):
    return problem(table, graph, formula, **{"outcome": None, "latent": "iid"} | more).dataset


def saved(tmp_path, contents, name="cases.csv"):
    (tmp_path / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return tmp_path / name
