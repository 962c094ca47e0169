"""Synthetic planar maps of any size, and many outcomes on Valencia's map.

    python benchmarks/scaling.py gradient 10000 100000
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
import timeit
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse, spatial

import mbym_jax as mb
from mbym_jax.models.observations import observations_of
from mbym_jax.models.terms import building
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.devices import ONE_THREAD
from mbym_jax.sampling.moves.program import Program
from mbym_jax.sampling.standard.cholesky_frame import SparseFactorisation
from mbym_jax.sampling.standard.interface import Standard
from mbym_jax.sampling.target.density import Position, Target
from mbym_jax.sampling.warmup.adaptation import constant_mean
from mbym_jax.sampling.warmup.factorisation import thinning_shift, typical_frames
from mbym_jax.settings import Settings

import references

STEPS = 20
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


def gradient(size: str, outcomes: int) -> None:
    given = data(size, outcomes)
    _, dataset, model = prepare(Settings.from_keywords(COLUMNS | {"table": given["table"], "file": given["graph"]}))
    target, zeros = Target(model), jax.numpy.zeros(model.shape)
    approximation = target.approximate(observations_of(dataset, model.family), np.zeros(outcomes), zeros)
    theta, whole = target.coordinates.start, Program(target, SparseFactorisation.of(model), most_steps=1)
    shift = thinning_shift(whole, typical_frames(whole, approximation, theta[None], zeros))
    untuned = whole.untuned(constant_mean(target, np.zeros(model.shape))._replace(refinements=np.array(0)))
    factorisation = jax.device_put(SparseFactorisation.of(model, thinning_shift=shift))
    shared = factorisation, approximation, untuned.mean_regression, untuned.fixed_scale

    def standardiser(factorisation: SparseFactorisation, *fitted: Any) -> Any:
        return factorisation.standardiser(target, *fitted)

    def milliseconds(step: Any, start: Any, *given: Any) -> str:
        """Of a step inside a compiled loop, as the samplers take it."""

        def loop(start: Any, given: Any) -> Any:
            return jax.lax.fori_loop(0, STEPS, lambda _, x: step(x, *given), start)

        compiled = jax.jit(loop, compiler_options=ONE_THREAD)
        seconds = timeit.repeat(lambda: jax.block_until_ready(compiled(start, given)), number=1, repeat=5)
        return f"{1000 * min(seconds) / STEPS:.3g}"

    def climb(log_density: Any) -> Any:
        return lambda x, *given: jax.tree.map(lambda x, slope: x + 1e-9 * slope, x, jax.grad(log_density)(x, *given))

    def build(frame: Any, theta: Any, shared: Any) -> Any:
        return standardiser(*shared).frame_at(theta + 1e-15 * frame.log_constant)

    def in_frame(point: Standard, frame: Any, shared: Any) -> Any:
        return standardiser(*shared).evaluate(frame, point)[0]

    frame = jax.jit(lambda shared: standardiser(*shared).frame_at(theta))(shared)
    tabulated = jax.jit(lambda frame, shared: standardiser(*shared).for_trajectory(frame))(frame, shared)
    cells = [
        milliseconds(climb(lambda *given: target.log_density(*given)[0]), Position(theta, zeros, zeros), approximation),
        milliseconds(climb(in_frame), Standard(np.zeros(outcomes), zeros, zeros), tabulated, shared),
        milliseconds(build, frame, theta, shared),
    ]
    print(f"| {size} |", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["gradient", "fit"])
    parser.add_argument("sizes", nargs="+")
    parser.add_argument("--outcomes", type=int, default=3)
    for key in ("chains", "warmup", "draws", "jumps", "target_ess"):
        parser.add_argument(f"--{key}", type=int)
    parser.add_argument("--method")
    parser.add_argument("--target_accept", type=float)
    parser.add_argument("--out")
    settings = vars(parser.parse_args())
    task, sizes, outcomes = (settings.pop(key) for key in ("task", "sizes", "outcomes"))
    logging.getLogger("mbym_jax").disabled = True
    if task == "gradient":
        print("| Areas | Gradient for NUTS, ms | Gradient in a frame, ms | Building a frame, ms |\n" + "|---" * 4 + "|")
    for size in sizes:
        if task == "gradient":
            with jax.enable_x64(True):
                gradient(size, outcomes)
            continue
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
