"""``mbym fit``."""

import sys
import time
from argparse import Namespace
from pathlib import Path

from mbym_jax import api, running
from mbym_jax.cli.process import configure_jax
from mbym_jax.config import read_config
from mbym_jax.errors import InputError, first_few, naming
from mbym_jax.problem import check_memory, prepare
from mbym_jax.results.storage import fit_destination


def _folders(configs: list[Path], out: Path) -> list[Path]:
    if len(configs) == 1:
        return [out]
    names = [config.stem for config in configs]
    if twins := [str(path) for path in configs if [name.lower() for name in names].count(path.stem.lower()) > 1]:
        raise InputError(f"{first_few(twins)} would share a folder in {out}. Give the configs different names.")
    return [out / name for name in names]


def run(arguments: Namespace) -> int:
    """Check every config, and only then sample each in turn."""
    configure_jax()
    jobs = []
    for path, folder in zip(arguments.configs, _folders(arguments.configs, arguments.out), strict=True):
        began, config = time.perf_counter(), read_config(path)
        destination = fit_destination(folder, arguments.overwrite or arguments.extend)
        destination.check()
        with naming(path):
            problem = prepare(config)
            check_memory(problem)
            if arguments.extend:
                api.check_extension(problem, api.load(folder))
        jobs.append((problem, destination, time.perf_counter() - began))

    converged = True
    for problem, destination, reading_time in jobs:
        print(f"Fitting {destination.name}", file=sys.stderr)
        earlier = api.load(destination.folder) if arguments.extend else None
        fit = running.run(problem, time.perf_counter() - reading_time, destination, not arguments.quiet, earlier)
        print(fit, *fit.run["prior_notes"], f"Results are in {destination.name}.", sep="\n")
        converged &= fit.converged
    return 0 if converged else 1
