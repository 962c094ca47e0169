"""Check a job, with its folder, before anything is sampled. Then carry it out, here or in a worker."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mbym_jax.errors import InputError, naming
from mbym_jax.results.result import Result
from mbym_jax.results.stored.folder import Destination
from mbym_jax.results.stored.storage import fit_destination, read_result, read_run, write_result
from mbym_jax.runs.continuing import identity
from mbym_jax.runs.machine.workers import Parcel
from mbym_jax.runs.problem import Problem, check_machine, prepare
from mbym_jax.runs.run import run
from mbym_jax.runs.stopping import Goal
from mbym_jax.settings import Settings

Files = dict[str, bytes]


class Job(NamedTuple):
    """One fit: what messages call it, the function that reads its settings, and its folder, if it has one."""

    source: str
    settings: Callable[[], Settings]
    folder: Path | None


class Plan(NamedTuple):
    """A fit whose input has passed every check, and the time that reading it took."""

    problem: Problem
    destination: Destination | None
    extend: bool
    reading_time: float
    goal: Goal | None = None


def plan(job: Job, overwrite: bool, extend: bool) -> Plan:
    """Check a job that is to run on this machine."""
    return with_folder(job, read_job(job, True, extend), overwrite)


def read_job(job: Job, here: bool, extend: bool) -> Plan:
    """Check a job's input, and this machine if it is to run ``here``."""
    began, settings = time.perf_counter(), job.settings()
    if extend and job.folder is not None and (job.folder / "run.json").is_file():
        settings = identity.with_earlier_defaults(settings, read_run(job.folder))
    with naming(job.source):
        problem = prepare(settings)
        if here:
            check_machine(problem)
    return Plan(problem, None, extend, time.perf_counter() - began)


def with_folder(job: Job, planned: Plan, overwrite: bool) -> Plan:
    """Check the job's folder, and whatever unfinished or earlier run it holds."""
    if job.folder is None:
        return planned
    destination = fit_destination(job.folder, overwrite or planned.extend)
    destination.check()
    destination.holds_pieces_of(identity.run_identity(planned.problem))
    if planned.extend:
        with naming(job.source):
            identity.check_extension(planned.problem, read_run(job.folder))
    return planned._replace(destination=destination)


def is_finished(problem: Problem, folder: Path) -> bool:
    """Whether ``folder`` holds this very fit, at least as long."""
    try:
        recorded = read_run(folder)
    except InputError:
        return False
    have, wanted = Settings.from_record(recorded["config"]).sampler, problem.settings.sampler
    long_enough = have.draws >= wanted.draws and have.target_ess == wanted.target_ess
    return long_enough and not identity.changed_since(problem, recorded)


def read_with_code(folder: Path, settings: Settings) -> Result:
    """Read a fit that was made under ``settings``, which still hold any family or structure of the user's."""
    return read_result(folder, settings.model.family, settings.data.objects)


def carry_out(planned: Plan, progress: bool) -> Result:
    """Sample in this process."""
    earlier = None
    if planned.extend and planned.destination:
        earlier = read_with_code(planned.destination.folder, planned.problem.settings)
    return run(
        planned.problem,
        time.perf_counter() - planned.reading_time,
        planned.destination,
        progress,
        earlier,
        planned.goal,
    )


def carry_out_elsewhere(
    parcel: Parcel, destination: Destination | None, extend: bool, goal: Goal | None
) -> Files | None:
    """Sample in a worker. Without a folder that it can see, it returns the fit's files."""
    result = carry_out(Plan(parcel.unpack(), destination, extend, 0.0, goal), progress=False)
    if destination is not None:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        write_result(result, Path(scratch))
        return {path.name: path.read_bytes() for path in Path(scratch).iterdir()}


def received(planned: Plan, outcome: Result | Files | None) -> Result | Path:
    """The result, or its folder, once any files that a worker sent are in place."""

    def write(folder: Path) -> None:
        for name, contents in outcome.items() if isinstance(outcome, dict) else ():
            (folder / Path(name).name).write_bytes(contents)

    if planned.destination is not None:
        if isinstance(outcome, dict):
            with planned.destination.claimed():
                planned.destination.publish(write)
        return planned.destination.folder
    if isinstance(outcome, Result):
        return outcome
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        result = read_with_code(Path(scratch), planned.problem.settings)
    # The files cannot hold a prior that is an object, and the sender still has it.
    result.settings = result.settings.updated(**vars(planned.problem.settings.priors))
    return result
