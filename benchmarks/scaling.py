"""Synthetic planar maps of any size, and many outcomes on Valencia's map.

    python benchmarks/scaling.py fit 10000 [--chains N] [--warmup N] [--draws N]
    MBYM_DATA=... python benchmarks/scaling.py fit valencia --outcomes 10
    MBYM_DATA=... python benchmarks/scaling.py fit loadings

A map is the Delaunay triangulation of random points. Counts come from the multivariate BYM, with a median of 5
expected. The fit has the PC prior for phi, so its set-up includes that and the scaling.
`loadings` is the M-model with free loadings, on Valencia's real counts. Run it with nothing else running.
"""

import argparse
import logging
import resource
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial

import mbym_jax as mb
from mbym_jax.models.terms import building

import references

COLUMNS = {"formula": "y ~ 0 + cause", "area": "area", "outcome": "cause", "expected": "expected"}


def planar_adjacency(areas: int) -> sparse.sparray:
    corners = spatial.Delaunay(np.random.default_rng(0).random((areas, 2))).simplices
    sides = sparse.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel())), (areas, areas))
    return (sides + sides.T).sign()


def data(size: str, outcomes: int) -> dict[str, Any]:
    """The table, and a graph that has yet to be scaled."""
    if size == "valencia":
        adjacency = mb.read_graph(references.arguments("valencia_imcar")["graph"]).adjacency
    else:
        adjacency = planar_adjacency(int(size))
    graph, causes = mb.Graph.from_adjacency(adjacency), [f"c{at + 1}" for at in range(outcomes)]
    table = pd.DataFrame({"area": np.tile(graph.ids, outcomes), "cause": np.repeat(causes, graph.n)})
    population = np.exp(np.random.default_rng(1).normal(np.log(5), 1, graph.n))
    table["expected"] = np.outer(np.linspace(1.5, 0.5, outcomes), population).ravel()
    truth = {"fixed": 0.0, "sigma": 0.4, "correlation": 0.5 if outcomes > 1 else None, "phi": 0.7}
    (simulated,) = mb.simulate(table=table, graph=graph, **COLUMNS, **truth)
    building._first_like.cache_clear()  # or the fit would reuse the simulation's set-up
    return {"table": simulated.table, "graph": mb.Graph.from_adjacency(adjacency)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["fit"])
    parser.add_argument("sizes", nargs="+")
    parser.add_argument("--outcomes", type=int, default=3)
    for key in ("chains", "warmup", "draws", "jumps", "target_ess"):
        parser.add_argument(f"--{key}", type=int)
    parser.add_argument("--method")
    parser.add_argument("--target_accept", type=float)
    parser.add_argument("--out")
    settings = vars(parser.parse_args())
    _, sizes, outcomes = (settings.pop(key) for key in ("task", "sizes", "outcomes"))
    logging.getLogger("mbym_jax").disabled = True
    for size in sizes:
        if size == "loadings":
            fit = mb.fit(**references.arguments("valencia_mmodel_normalprior") | settings)
        else:
            fit = mb.fit(**data(size, outcomes), **COLUMNS, phi="pc(0.5, 0.5)", **settings)
        used = resource.getrusage(resource.RUSAGE_SELF)
        cost = f"{used.ru_utime + used.ru_stime:.0f} processor seconds, and {used.ru_maxrss / 2**20:.1f} GB at the peak"
        print(
            fit, fit.run["tuning"], fit.run["seconds"], f"{fit.run['config']['sampler']['draws']} draws", cost, sep="\n"
        )


if __name__ == "__main__":
    main()
