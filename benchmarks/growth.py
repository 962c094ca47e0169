"""How the time of an iteration of Type IV grows with the periods and the areas, and falls with a spare core.

    python benchmarks/growth.py 500x25 500x250 5000x25 [--spare-cores]

Each size is areas by periods, on a random planar map with a median of 5 expected. After a short warm-up of each, one
chain of each takes turns with the others. Run it with nothing else running.
"""

import argparse
import logging
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import panels
from scaling import planar_adjacency
from threadpoolctl import threadpool_limits

import mbym_jax as mb
from mbym_jax.cli.process import configure_jax
from mbym_jax.runs.chains import Chains
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.devices import on_host, usable_cores
from mbym_jax.sampling.sparse_sampler import SparseKernel
from mbym_jax.sampling.target.density import Target
from mbym_jax.settings import Settings

WARMUP, ITERATIONS, TURNS = 40, 20, 5


def warmed_up(size: str, spare_cores: bool) -> dict[tuple[str, int], Callable[[], tuple[float, float, float]]]:
    """Functions that run one chain, with one jump. They give its elapsed and processor milliseconds, and its steps."""
    areas, periods = map(int, size.split("x"))
    expected = np.exp(np.random.default_rng(1).normal(np.log(5), 1, areas))
    given = panels.simulated(mb.Graph.from_adjacency(planar_adjacency(areas)), expected, periods)
    given.update(file=given.pop("graph"), chains=2, warmup=WARMUP, jumps=1)
    settings, dataset, model = prepare(Settings.from_keywords(given))
    target, observations, sampler = Target(model), model.observations(dataset), settings.sampler
    kernels = {
        cores: SparseKernel(target, sampler.max_tree_depth, cores) for cores in (1, usable_cores())[: 1 + spare_cores]
    }
    tuning, states, _ = Chains(kernels[1], observations, sampler, model.size).warm_up()

    def run(kernel: SparseKernel) -> tuple[float, float, float]:
        began, span = (time.perf_counter(), time.process_time()), range(WARMUP, WARMUP + ITERATIONS)
        _, (draws,) = kernel.advance(observations, sampler, tuning, states[:1], [0], span, lambda _: None)
        seconds = np.subtract((time.perf_counter(), time.process_time()), began)
        return *(1000 * seconds / ITERATIONS), draws.statistics["n_steps"].mean()

    return {(size, cores): partial(run, kernel) for cores, kernel in kernels.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sizes", nargs="+")
    parser.add_argument("--spare-cores", action="store_true", help="also let the last size's lanes take all cores")
    options, runs = parser.parse_args(), {}
    logging.getLogger("mbym_jax").disabled = True
    configure_jax()
    with on_host(), threadpool_limits(1):
        for size in options.sizes:
            runs |= warmed_up(size, options.spare_cores and size == options.sizes[-1])
        found = np.median([[run() for run in runs.values()] for _ in range(TURNS)], axis=0)
    print("| Areas x periods | Threads | Steps | Iteration, ms | Growth | Processor ms | Growth |\n" + "|---" * 7 + "|")
    for (size, cores), (*times, steps) in zip(runs, found, strict=True):
        cells = (f"{own:.3g} | {own / first:.1f}" for own, first in zip(times, found[0, :2], strict=True))
        print(f"| {size} | {cores} | {steps:.1f} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
