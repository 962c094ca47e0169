"""Fit a Matérn field on a mesh to simulated prevalence surveys, with the defaults, and print the time and memory.

    python benchmarks/mesh.py [--nodes 2000] [--rows 1000]

The fit is a process of its own, with no compiled code. Run it with nothing else running.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special
from whole_fit import measured

import mbym_jax as mb

RANGE, SIGMA = 0.3, 0.7


def survey(nodes: int, rows: int) -> dict[str, Any]:
    """The truth is a Matérn field at the rows' own places, which owes nothing to the mesh."""
    random, side = np.random.default_rng(0), int(np.ceil(np.sqrt(nodes)))
    grid = np.indices((side, side)).reshape(2, -1).T + random.uniform(-0.2, 0.2, (side**2, 2))
    triangulation = spatial.Delaunay(grid / (side - 1) * 1.6 - 0.3)
    places = random.uniform(size=(rows, 2))
    within = triangulation.find_simplex(places)
    maps = triangulation.transform[within]
    weights = np.einsum("rij,rj->ri", maps[:, :2], places - maps[:, 2])
    weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
    at = np.repeat(np.arange(rows), 3), triangulation.simplices[within].ravel()

    distance = np.sqrt(8) / RANGE * spatial.distance_matrix(places, places) + 1e-9
    field = random.multivariate_normal(np.zeros(rows), SIGMA**2 * distance * special.k1(distance), method="eigh")
    table = pd.DataFrame({"site": np.arange(rows) + 1, "x": random.normal(size=rows), "n": random.poisson(30, rows)})
    table["y"] = random.binomial(table["n"], special.expit(-1 + 0.4 * table["x"] + field))
    objects = {
        "mesh": mb.Mesh(triangulation.points, triangulation.simplices),
        "A": sparse.csr_array((weights.ravel(), at), shape=(rows, side**2)),
    }
    formula = "y ~ x + matern(node, mesh=mesh, A=A, name='field')"
    return {"formula": formula, "table": table, "objects": objects, "area": "site", "trials": "n", "family": "binomial"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nodes", type=int, default=2000)
    parser.add_argument("--rows", type=int, default=1000)
    options = parser.parse_args()
    print(measured(survey(options.nodes, options.rows)))
