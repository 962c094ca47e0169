"""Whether the stated Monte Carlo errors are true: the spread between seeds, on models whose answer is known.

    python benchmarks/monte_carlo_errors.py [spectral modes steered] [--seeds 30]

The error in the mean of each sd is divided by the stated one. Those ratios should have the mean 0 and the sd 1.
"""

import argparse
import logging
import warnings

import numpy as np
import pandas as pd

import mbym_jax as mb

import quadrature
from hard_posteriors import FLAT, Case, stored_case
from quadrature import Grid

PC = quadrature.exponential(np.log(100))


def small_counts() -> Case:
    """A BYM with PC priors on 48 areas, by the spectral sampler."""
    rng, adjacency = np.random.default_rng(0), quadrature.lattice(6, 8)
    graph, icar = mb.Graph.from_adjacency(adjacency), quadrature.icar_covariance(adjacency)
    effect = np.linalg.cholesky(0.2**2 * icar + 0.1**2 * np.eye(graph.n)) @ rng.normal(size=graph.n)
    expected = 4 * np.exp(rng.normal(0, 0.5, graph.n))
    y = rng.poisson(expected * np.exp(effect))
    grid = Grid.of(quadrature.poisson_likelihood(y, expected, icar, 500), (PC, PC), (1e-5, 3.0), 0.25)
    table = pd.DataFrame({"area": graph.ids, "y": y, "E": expected})
    given = {"formula": "y ~ 1", "table": table, "graph": graph, "area": "area", "expected": "E", "latent": "bym"}
    return Case(given | {"intercept": "flat", "method": "spectral"}, ["sigma_u", "sigma_v"], grid)


def space_and_time() -> Case:
    """A Gaussian Type IV on 210 areas and 24 periods, which is large enough for steered jumps."""
    rng, adjacency, path = np.random.default_rng(0), quadrature.lattice(14, 15), quadrature.lattice(1, 24)
    graph = mb.Graph.from_adjacency(adjacency)
    (of_time, along), (of_space, across) = (
        np.linalg.eigh(quadrature.icar_covariance(own)) for own in (path, adjacency)
    )
    values = np.outer(of_time, of_space).clip(0)
    response = np.sqrt(0.1**2 * values + 0.5**2) * rng.normal(size=values.shape)
    ones = np.outer(along.sum(axis=0), across.sum(axis=0))
    likelihood = quadrature.diagonal_likelihood(values.ravel(), response.ravel(), ones.ravel(), FLAT)
    table = pd.DataFrame({"area": np.tile(graph.ids, len(path)), "year": np.repeat(np.arange(len(path)), graph.n)})
    given = {"formula": "y ~ 1 + icar(area, name='both'):rw1(year)", "graph": graph, "area": "area", "time": "year"}
    given |= {"table": table.assign(y=(along @ response @ across.T).ravel()), "family": "gaussian"}
    given |= {"intercept": "flat", "noise": "pc(1, 0.01)", "method": "sparse", "draws": 1000, "thin_terms": 100}
    return Case(given, ["both_sigma", "noise"], Grid.of(likelihood, (PC, PC), (0.02, 0.7), 0.01))


MODELS = {"spectral": small_counts, "modes": lambda: stored_case("two_modes_poisson"), "steered": space_and_time}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=30)
    options = parser.parse_args()
    logging.getLogger("mbym_jax").disabled = True
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    print("| Model | Parameter | Mean of the ratios | Their sd | Largest | Frames | Steered fits |")
    for name in options.models:
        case, gaps, tunings = MODELS[name](), [], []
        for seed in range(1, options.seeds + 1):
            fit = case.fit(seed=seed)
            gaps.append(case.gaps(fit))
            tunings.append(fit.run["tuning"])
        frames = ", ".join(sorted({tuning["factor"] for tuning in tunings}))
        steered = sum(tuning.get("steered", False) for tuning in tunings)
        for parameter, ratios in zip(case.named, np.transpose(gaps), strict=True):
            figures = f"{ratios.mean():.2f} | {ratios.std(ddof=1):.2f} | {abs(ratios).max():.1f}"
            print(f"| {name} | `{parameter}` | {figures} | {frames} | {steered} |", flush=True)


if __name__ == "__main__":
    main()
