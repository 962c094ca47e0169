"""Small inputs that several test files use."""

from pathlib import Path

import geopandas
import jax
import numpy as np
import pandas as pd
import shapely

import mbym_jax as mb
from mbym_jax.cli import main
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"
SIDS = ROOT / "mbym_jax" / "data" / "sids"

# Islands come first, in the middle and last, among components of 5, 3 and 2 areas that interleave.
ADJACENCY = np.zeros((13, 13))
for one, other, weight in [(1, 2, 1), (2, 4, 1), (1, 4, 2), (4, 7, 1), (7, 8, 0.5), (3, 5, 1), (5, 9, 1), (10, 11, 1)]:
    ADJACENCY[one, other] = ADJACENCY[other, one] = weight
GRAPH = mb.Graph.from_adjacency(ADJACENCY)

# The means of configs/sids_mbym.toml with their Monte Carlo errors, from Stan 2.39: two chains of 120,000 iterations.
STAN_SIDS = {
    "beta[Intercept]": (-0.47835, 0.00077716),
    "beta[NWPROP]": (1.4062, 0.0022318),
    "phi[74]": (0.49284, 0.0021266),
    "phi[79]": (0.57169, 0.0017274),
    "covariance[74, 74]": (0.11361, 0.00037395),
    "covariance[79, 74]": (0.050232, 0.00027535),
    "covariance[79, 79]": (0.14286, 0.00039674),
}


def jit(function):
    """For code that runs once on tiny arrays, where optimising it would take most of the test's time."""
    compiled = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
    return lambda *arguments: jax.device_get(compiled(*arguments))


def lowered(program, given, platform, precision):
    """The text of a program that makes no call to the host and has no product at default precision."""
    with jax.enable_x64(precision == "float64"):
        exported = jax.export.export(program, platforms=[platform])(*jax.device_put(given))
    lines = [line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")]
    text, products = "\n".join(lines), [line for line in lines if "stablehlo.dot" in line]
    assert exported.platforms == (platform,)
    for on_the_host in ("callback", "@mbym_jax_", "lapack_", "stablehlo.send", "stablehlo.outfeed"):
        assert on_the_host not in text
    assert ("f64" in text) == (precision == "float64")
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return text


def lattice(rows, columns):
    cells = np.arange(rows * columns).reshape(rows, columns)
    edges = [
        *zip(cells[:, :-1].flat, cells[:, 1:].flat, strict=True),
        *zip(cells[:-1].flat, cells[1:].flat, strict=True),
    ]
    return mb.Graph.from_edges(edges, ids=range(rows * columns))


def counts(outcomes=2, graph=GRAPH, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"area": np.tile(graph.ids, outcomes), "cause": np.repeat(list("abcde")[:outcomes], graph.n)})
    table["x"] = rng.normal(size=len(table))
    table["E"] = np.exp(rng.uniform(0.5, 4, len(table)))
    table["y"] = rng.poisson(table["E"] * np.exp(0.4 * rng.normal(size=len(table))))
    table["n"] = table["y"] + rng.integers(1, 50, len(table))
    return table


def problem(table=None, graph=GRAPH, formula="y ~ 1 + x", **settings):
    """The checked data and the model, without sampling."""
    table = counts() if table is None else table
    columns = {"area": "area", "outcome": "cause", "expected": "E"}
    return prepare(Settings.from_keywords(columns | settings | {"formula": formula, "table": table, "file": graph}))


def squares(ids):
    """A map of unit squares, four to a row."""
    shapes = [shapely.box(at % 4, at // 4, at % 4 + 1, at // 4 + 1) for at in range(len(ids))]
    return geopandas.GeoDataFrame({"area": ids}, geometry=shapes, crs=3857)


def mbym(*arguments):
    return main([str(argument) for argument in arguments])


def standard_errors_from(fit, expected):
    """For each parameter of ``{name: (mean, its Monte Carlo error)}``, how far the fit's mean is from it."""
    summary = fit.summary()
    return pd.Series(
        {
            name: (summary.loc[name, "mean"] - mean) / np.hypot(summary.loc[name, "mcse_mean"], error)
            for name, (mean, error) in expected.items()
        }
    )
