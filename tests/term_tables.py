"""What the tests of terms and periods share."""

import numpy as np
import pandas as pd

from mbym_jax.data.loading import read_dataset
from mbym_jax.models.families import responses_of
from mbym_jax.models.terms import SIGNATURES
from mbym_jax.settings import Settings

from brought_tables import GRAPH, IDS

YEARS = [2019, 2016, 2017, 2021]


def panel(periods=YEARS, causes=("lung", "colon")):
    """Areas against the graph's order, and periods and causes against their own."""
    table = pd.MultiIndex.from_product([causes, IDS[::-1], periods], names=["cause", "area", "year"]).to_frame(False)
    rng = np.random.default_rng(0)
    table["region"] = table["area"].map({area: ["north", "east", "west"][at // 4] for at, area in enumerate(IDS)})
    return table.assign(x=rng.normal(size=len(table)), E=rng.uniform(20, 40, len(table)), y=rng.poisson(30, len(table)))


def dataset(right, table=None, **more):
    given = {"table": panel() if table is None else table, "file": GRAPH, "formula": f"y ~ {right}"}
    columns = {"area": "area", "outcome": "cause", "expected": "E"}
    return read_dataset(Settings.from_keywords(given | columns | more), responses_of("poisson"), SIGNATURES)


def term(right, table=None, **more):
    (only,) = dataset(right, table, **more).effects
    return only


def of_rows(levels):
    """Each row's label."""
    return np.array(levels.names)[levels.row].tolist()
