"""How the time of an iteration of Type IV grows with the periods and the areas, and falls with a spare core.

    python benchmarks/growth.py 500x25 500x250 5000x25 [--spare-cores]

Each size is areas by periods, on a random planar map with a median of 5 expected. After a short warm-up of each, one
chain of each takes turns with the others. Run it with nothing else running.
"""

import argparse
import logging
import math
import time
from collections.abc import Callable
from unittest import mock

import numpy as np
import panels
from scaling import planar_adjacency
from threadpoolctl import threadpool_limits

import mbym_jax as mb
from mbym_jax import sampling
from mbym_jax.runs.chains import Chains
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.devices import on_host, usable_cores
from mbym_jax.settings import Settings

WARMUP, ITERATIONS, TURNS = 60, 20, 3


def warmed_up(size: str, cores: int) -> Callable[[], tuple[float, float]]:
    """A function that runs one chain, with one jump, and gives the milliseconds and the steps of an iteration."""
    areas, periods = map(int, size.split("x"))
    expected = np.exp(np.random.default_rng(1).normal(np.log(5), 1, areas))
    given = panels.simulated(mb.Graph.from_adjacency(planar_adjacency(areas)), expected, periods)
    given.update(file=given.pop("graph"), chains=2, warmup=WARMUP, jumps=1)
    settings, dataset, model = prepare(Settings.from_keywords(given))
    with mock.patch.object(sampling, "cores_for_each", return_value=cores):
        kernel, observations = sampling.kernel_of(model, settings.sampler), model.observations(dataset)
    tuning, states, _ = Chains(kernel, observations, settings.sampler, math.prod(model.shape)).warm_up()

    def run() -> tuple[float, float]:
        began, span = time.perf_counter(), range(WARMUP, WARMUP + ITERATIONS)
        _, (draws,) = kernel.advance(observations, settings.sampler, tuning, states[:1], [0], span, lambda _: None)
        return 1000 * (time.perf_counter() - began) / ITERATIONS, draws.statistics["n_steps"].mean()

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sizes", nargs="+")
    parser.add_argument("--spare-cores", action="store_true", help="also let the last size's chain take all cores")
    options = parser.parse_args()
    logging.getLogger("mbym_jax").disabled = True
    cases = [(size, 1) for size in options.sizes] + [(options.sizes[-1], usable_cores())] * options.spare_cores
    with on_host(), threadpool_limits(1):
        runs = [warmed_up(*case) for case in cases]
        found = np.median([[run() for run in runs] for _ in range(TURNS)], axis=0)
    print("| Areas x periods | Cores | Iteration, ms | Steps | Growth |\n" + "|---" * 5 + "|")
    for (size, cores), (milliseconds, steps) in zip(cases, found, strict=True):
        print(f"| {size} | {cores} | {milliseconds:.3g} | {steps:.1f} | {milliseconds / found[0, 0]:.1f} |")


if __name__ == "__main__":
    main()
