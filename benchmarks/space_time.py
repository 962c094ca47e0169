"""The sparse sampler against non-centred NumPyro, on Knorr-Held's Type IV for Ohio's 88 counties and 21 years.

    MBYM_DATA=... python benchmarks/space_time.py [--seeds 3]

Run it with nothing else running. Each run has a process of its own, and the samplers take turns.
"""

import argparse
import json
import os
import subprocess
import sys
from typing import Any

import numpy as np
import pandas as pd
from term_references import ohio_arguments

from peers.study import Lengths

PARAMETERS = ("beta", "space_sigma", "space_phi", "trend_sigma", "both_sigma")
LENGTHS = Lengths(chains=2, warmup=1000, draws=2500)


def figures_of(draws: dict[str, Any], seconds: float, steps: float, divergences: int) -> dict[str, Any]:
    from mbym_jax.results.diagnostics import summarise

    table = summarise(np.array([np.reshape(draws[name], (LENGTHS.chains, -1)) for name in PARAMETERS]))
    ess = table["ess_bulk"].min()
    figures = {"ESS": ess, "ESS/s": ess / seconds, "R-hat": table["r_hat"].max(), "Steps": steps}
    return figures | {"Divergences": divergences, "means": list(table["mean"]), "errors": list(table["mcse_mean"])}


def run_ours(seed: int) -> dict[str, Any]:
    """With the default warm-up."""
    import mbym_jax as mb

    lengths = {"chains": LENGTHS.chains, "draws": LENGTHS.draws}
    fit = mb.fit(**ohio_arguments(), **lengths, method="sparse", seed=seed, progress=False)
    statistics, draws = fit.idata["sample_stats"], {name: fit.idata["posterior"][name].values for name in PARAMETERS}
    steps, divergences = float(statistics["n_steps"].mean()), int(statistics["diverging"].sum())
    return figures_of(draws, fit.run["seconds"]["sampling"], steps, divergences)


def run_numpyro(seed: int) -> dict[str, Any]:
    import mbym_jax as mb

    from peers.type4_numpyro import Panel, sample

    given = ohio_arguments()
    graph, table = mb.read_graph(given["graph"]), pd.read_csv(given["table"], dtype={"area": str})
    counts, expected = (table.pivot(index="year", columns="area", values=name)[list(graph.ids)] for name in "yE")
    edges = np.array([ends for ends in zip(*graph.adjacency.nonzero(), strict=True) if ends[0] < ends[1]]).T
    panel = Panel(counts.to_numpy(float), np.log(expected.to_numpy()), edges, float(graph.scale_factors[0]))
    samples = sample(panel, LENGTHS, seed)
    return figures_of(samples.draws, samples.seconds, samples.steps, samples.divergences)


RUNS = {"mbym_jax": run_ours, "NumPyro": run_numpyro}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(RUNS[options.one[0]](int(options.one[1])), default=float))
        return
    rows, environment = [], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    for seed in range(1, options.seeds + 1):
        for sampler in RUNS:
            printed = subprocess.check_output([sys.executable, __file__, "--one", sampler, str(seed)], env=environment)
            rows.append({"Sampler": sampler, "Seed": seed, **json.loads(printed)})
    table = pd.DataFrame(rows)
    print(table.drop(columns=["means", "errors"]).to_string(index=False, float_format="{:.4g}".format))
    rates = table.groupby("Sampler")["ESS/s"].median()
    means, errors = (np.array(list(table[key])).reshape(options.seeds, 2, -1) for key in ("means", "errors"))
    gaps = abs(np.diff(means.sum(axis=0), axis=0)) / np.sqrt(np.square(errors).sum(axis=(0, 1)))
    print(f"Ratio of the median ESS/s: {rates['mbym_jax'] / rates['NumPyro']:.3g}.")
    print(f"The means are within {gaps.max():.1f} Monte Carlo errors.")


if __name__ == "__main__":
    main()
