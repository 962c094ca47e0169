"""``mbym fit``."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from mbym_jax import running
from mbym_jax.cli.process import configure_jax
from mbym_jax.config import read_config
from mbym_jax.errors import InputError, first_few, naming, notice
from mbym_jax.fitted import Fit
from mbym_jax.problem import Problem, check_memory, prepare
from mbym_jax.results.storage import fit_destination, read_run


def _folders(configs: list[Path], out: Path) -> list[Path]:
    if len(configs) == 1:
        return [out]
    names = [config.stem for config in configs]
    if twins := [str(path) for path in configs if [name.lower() for name in names].count(path.stem.lower()) > 1]:
        raise InputError(f"{first_few(twins)} would share a folder in {out}. Give the configs different names.")
    return [out / name for name in names]


def _finished(problem: Problem, folder: Path) -> dict[str, Any] | None:
    """The record of the fit in ``folder``, if it is the one that ``problem`` asks for."""
    try:
        recorded = read_run(folder)
    except InputError:
        return None
    sampler, config = recorded["config"]["sampler"], problem.config
    long_enough = sampler["draws"] >= config["draws"] and sampler.get("target_ess") == config["target_ess"]
    return recorded if long_enough and not running.changed_since(problem, recorded) else None


def run(arguments: Namespace) -> int:
    """Check every config, and only then sample each in turn."""
    configure_jax()
    jobs, converged = [], True
    for path, folder in zip(arguments.configs, _folders(arguments.configs, arguments.out), strict=True):
        began, config = time.perf_counter(), read_config(path)
        with naming(path):
            problem = prepare(config)
            check_memory(problem)
        # A batch that was broken off goes on with the fits that are left.
        if len(arguments.configs) > 1 and not arguments.overwrite and (recorded := _finished(problem, folder)):
            notice(f"{folder} already holds the fit of {path}, so it is left as it is.")
            converged &= recorded["convergence"]["converged"]
            continue
        destination = fit_destination(folder, arguments.overwrite or arguments.extend)
        destination.check()
        if arguments.extend:
            with naming(path):
                running.check_extension(problem, read_run(folder))
        jobs.append((problem, destination, time.perf_counter() - began))

    for problem, destination, reading_time in jobs:
        print(f"Fitting {destination.name}", file=sys.stderr)
        earlier = Fit._read(destination.folder) if arguments.extend else None
        fit = running.run(problem, time.perf_counter() - reading_time, destination, not arguments.quiet, earlier)
        print(fit, *fit.run["prior_notes"], f"Results are in {destination.name}.", sep="\n")
        converged &= fit.converged
    return 0 if converged else 1
