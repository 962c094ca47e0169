"""BYM2 + RW1 + Type IV: against NumPyro and nutpie, from a cold start, and on counts that are far from separable.

    pip install ".[peers]"  # on Python 3.12, for the first
    MBYM_DATA=... python benchmarks/space_time.py peers ohio valencian [--seeds 3]
    MBYM_DATA=... python benchmarks/space_time.py cold ohio 540x10
    MBYM_DATA=... python benchmarks/space_time.py hard epidemic gaps late_starts binomial components [--like ohio]

Run it with nothing else running. Each run has a process of its own, and the samplers take turns.
"""

import argparse
import importlib
import logging
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import panels
from whole_fit import measured

from mbym_jax.results.diagnostics import summarise

from peers.panel import Panel
from peers.study import Lengths

CHAINS, OURS = 2, "mbym_jax"
DRAWS = {"ohio": 2500, "valencian": 1500}
# Each peer's own default.
WARMUP = {"numpyro": 1000, "nutpie": 400}


def panel_of(given: dict[str, Any]) -> Panel:
    graph = given["graph"]
    order = np.argsort(graph.component, kind="stable")
    counts, expected = (
        given["table"].pivot(index="year", columns="area", values=name)[np.array(graph.ids)[order]] for name in "yE"
    )
    edges = np.array([ends for ends in zip(*graph.adjacency.nonzero(), strict=True) if ends[0] < ends[1]]).T
    scales = graph.scale_factors[graph.component[edges[0]]]
    arrays = (np.ascontiguousarray(own, float) for own in (counts, np.log(expected)))
    return Panel(*arrays, np.argsort(order)[edges], scales, graph.component_sizes)


def run_peer(peer: str, panel: Panel, draws: int, seed: int) -> dict[str, Any]:
    samples = importlib.import_module(f"peers.type4_{peer}").sample(panel, Lengths(CHAINS, WARMUP[peer], draws), seed)
    table = summarise(np.array(list(samples.draws.values()))).set_axis(list(samples.draws))
    figures = {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max(), "sampling": samples.seconds}
    return figures | {"means": table["mean"].to_dict(), "errors": table["mcse_mean"].to_dict()}


def against_peers(name: str, seeds: int) -> None:
    given, runs = panels.named(name), {own: [] for own in (OURS, *WARMUP)}
    for seed in range(1, seeds + 1):
        runs[OURS].append(measured(given | {"chains": CHAINS, "draws": DRAWS[name], "seed": seed}))
        for peer in WARMUP:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                runs[peer].append(pool.submit(run_peer, peer, panel_of(given), DRAWS[name], seed).result())
        print(name, seed, {sampler: own[-1] for sampler, own in runs.items()}, file=sys.stderr, flush=True)
    tables = {sampler: pd.DataFrame(own).eval("rate = ess / sampling") for sampler, own in runs.items()}
    best = max(tables[peer]["rate"].median() for peer in WARMUP)
    for sampler, table in tables.items():
        means, errors = ([pd.DataFrame(list(own[key])) for own in (table, tables[OURS])] for key in ("means", "errors"))
        gap = abs(means[0].sum() - means[1].sum()) / np.sqrt(sum(np.square(own).sum() for own in errors))
        rates = table["rate"]
        print(
            f"| {name} | {sampler} | {table['ess'].median():.0f} | {rates.median():.3g} | {rates.min():.3g} to "
            f"{rates.max():.3g} | {rates.median() / best:.3g} | {table['r_hat'].max():.3f} | {gap.max():.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["peers", "cold", "hard"])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--like", default="valencian", help="the panel whose map a hard case has")
    options = parser.parse_args()
    logging.getLogger("mbym_jax").disabled = True
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if options.task == "peers":
        print("| Data | Sampler | ESS | ESS/s | Range | Ratio | Largest R-hat | Gap |\n" + "|---" * 8 + "|")
    for name in options.names:
        if options.task == "peers":
            against_peers(name, options.seeds)
            continue
        if options.task == "cold":
            run = measured(panels.named(name))
        else:
            run = measured(panels.hard(name, options.like) | {"chains": CHAINS, "method": "sparse", "target_ess": 400})
        keys = ("converged", "draws", "ess", "r_hat", "divergences", "processor", "seconds")
        print(name, *(f"{key} {run[key]:.4g}" for key in keys), run["tuning"], sep=", ", flush=True)


if __name__ == "__main__":
    main()
