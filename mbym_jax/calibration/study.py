"""Run the simulations, in this process or in several."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from mbym_jax.calibration.trials import Trials
from mbym_jax.calibration.verdict import Calibration
from mbym_jax.config import Config
from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, logger
from mbym_jax.models.simulation import check_can_simulate
from mbym_jax.problem import Problem, assemble
from mbym_jax.sampling.checkpoint import Checkpoints

_worker: dict[str, Trials] = {}


def calibrate(
    problem: Problem,
    simulations: int,
    progress: bool,
    folder: Path | None = None,
    workers: int = 1,
    prepare_worker: Callable[[], None] | None = None,
) -> Calibration:
    """The ranks do not depend on ``workers``. With ``folder``, finished simulations are kept there and not repeated."""
    if isinstance(simulations, bool) or not isinstance(simulations, int) or not 20 <= simulations <= 100_000:
        raise InputError(f"simulations = {simulations} is out of range: it must be from 20 to 100,000.")
    check_can_simulate(problem.model)
    if workers > 1:
        outcomes = _in_processes(problem, simulations, folder, workers, prepare_worker)
    else:
        outcomes = _in_this_process(problem, simulations, folder)
    with jax.enable_x64(True), threadpool_limits(1):
        return Calibration(list(tqdm(outcomes, "simulations", simulations, disable=not progress, mininterval=2)))


def _trial(trials: Trials, folder: Path | None, index: int) -> dict[str, Any]:
    return Checkpoints(folder, ()).once(f"simulation-{index}", partial(trials.run, index))


def _in_this_process(problem: Problem, simulations: int, folder: Path | None) -> Iterator[dict[str, Any]]:
    yield from map(partial(_trial, Trials(problem, simulations), folder), range(simulations))


def _in_processes(
    problem: Problem, simulations: int, folder: Path | None, workers: int, prepare: Callable[[], None] | None
) -> Iterator[dict[str, Any]]:
    # A small fit spends most of its time in Python, so threads would not help. JAX cannot be forked.
    given = (problem.config, problem.dataset, problem.structure, simulations, prepare)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker, given)
    try:
        yield from pool.map(partial(_in_worker, folder), range(simulations))
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(
    config: Config, dataset: Dataset, structure: Any, simulations: int, prepare: Callable[[], None] | None
) -> None:
    logger.disabled = True  # the first process has given every notice
    if prepare:
        prepare()
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1)
    _worker["trials"] = Trials(assemble(config, dataset, structure), simulations)


def _in_worker(folder: Path | None, index: int) -> dict[str, Any]:
    return _trial(_worker["trials"], folder, index)
