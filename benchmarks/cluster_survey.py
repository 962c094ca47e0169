"""Child deaths in the clusters of household surveys, in the shape of SUMMER's cluster model, from a cold start.

    python benchmarks/cluster_survey.py [--clusters 1600] [--chains 4] [--source OTHER_CHECKOUT]

A row is one cluster in one year and one of six age bands, with its deaths out of its months at risk. The model is a
beta-binomial with a level for each band, a second-order walk for each of three groups of bands, independent years, a
BYM2 on 47 areas and a Type IV interaction. The data are simulated. Run it with nothing else running.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import spatial, special
from whole_fit import measured

import mbym_jax as mb

AREAS, YEARS = 47, 25
# Each band's length in months, its monthly hazard, and the walk that it follows.
BANDS = pd.DataFrame(
    {
        "months": [1, 11, 12, 12, 12, 12],
        "hazard": [0.03, 0.003, 0.0012, 0.0007, 0.0004, 0.0003],
        "group": ["neonatal", "infant", "child", "child", "child", "child"],
    },
    index=["0", "1-11", "12-23", "24-35", "36-47", "48-59"],
)
# A cluster's children in a band and a year, the years that one survey looks back on, and the beta's correlation.
CHILDREN, RECALL, OVERDISPERSION = 4.0, 5, 0.002
FORMULA = (
    "deaths ~ 0 + band + iid(group):rw2(year, name='trend') + iid(year, name='shock') + bym2(area, name='space')"
    " + icar(area):rw2(year, free_trend=False, name='both')"
)


def made_map(rng: np.random.Generator) -> tuple[mb.Graph, np.ndarray]:
    """Return the neighbours of some random points, and the points."""
    points = rng.random((AREAS, 2))
    triangles = spatial.Delaunay(points).simplices
    edges = {tuple(sorted((triangle[at], triangle[at - 1]))) for triangle in triangles.tolist() for at in range(3)}
    return mb.Graph.from_edges(sorted(edges), ids=range(AREAS)), points


def arguments(clusters: int) -> dict[str, object]:
    """Return those of ``mbym_jax.fit``. Each cluster has about 30 rows."""
    rng = np.random.default_rng(0)
    graph, points = made_map(rng)
    cluster, back, band = (grid.ravel() for grid in np.indices((clusters, RECALL, len(BANDS))))
    area = rng.integers(AREAS, size=clusters)[cluster]
    year = RECALL * (cluster % (YEARS // RECALL)) + back
    time, (east, north), bands = year / (YEARS - 1) - 0.5, points[area].T, BANDS.iloc[band]

    slope = bands["group"].map({"neonatal": -0.4, "infant": -0.9, "child": -1.3}).to_numpy()
    eta = special.logit(bands["hazard"].to_numpy()) + slope * time + 0.15 * np.cos(7 * time)
    eta += rng.normal(0, 0.05, YEARS)[year] + 0.4 * np.sin(4 * east + 2 * north) + rng.normal(0, 0.15, AREAS)[area]
    eta += 0.25 * np.cos(5 * north) * np.cos(6 * time)
    months = rng.binomial(2 * rng.poisson(CHILDREN, len(eta)) * bands["months"].to_numpy(), 0.5)
    total = 1 / OVERDISPERSION - 1
    deaths = rng.binomial(months, rng.beta(total * special.expit(eta), total * special.expit(-eta)))

    columns = {"area": area, "year": 1995 + year, "band": bands.index, "group": bands["group"].to_numpy()}
    table = pd.DataFrame(columns | {"deaths": deaths, "months": months}).query("months > 0")
    model = {"formula": FORMULA, "family": "beta_binomial", "area": "area", "trials": "months", "totals": "keep"}
    return model | {"table": table, "graph": graph}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--clusters", type=int, default=1600)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--source", type=Path, help="another checkout, whose code makes the fit")
    options = parser.parse_args()
    run = measured(arguments(options.clusters) | {"chains": options.chains}, options.source)
    keys = ("converged", "draws", "ess", "r_hat", "divergences", "warmup_processor", "sampling_processor", "processor")
    print(*(f"{key} {run[key]:.4g}" for key in (*keys, "peak")), run["tuning"], sep=", ")


if __name__ == "__main__":
    main()
