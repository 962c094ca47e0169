"""Many fits, of which any may fail without stopping the others."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from tqdm.auto import tqdm

from mbym_jax import running
from mbym_jax.config import Config
from mbym_jax.data.spreadsheet import csv_text
from mbym_jax.errors import InputError, first_few, naming, notice
from mbym_jax.files import write_atomically
from mbym_jax.fitted import Fit
from mbym_jax.problem import Problem, check_machine, prepare
from mbym_jax.results.folder import Destination
from mbym_jax.results.storage import fit_destination, read_run, verdict_of
from mbym_jax.sampling.devices import usable_cores
from mbym_jax.workers import Parcel, Workers

TABLE = "fits.csv"
COLUMNS = ["status", "skipped", "r_hat", "ess", "seconds", "reason"]


class Job(NamedTuple):
    """One fit: what messages call it, the function that reads its config, and its folder, if it has one."""

    source: str
    config: Callable[[], Config]
    folder: Path | None


class Plan(NamedTuple):
    """A fit whose input has passed every check, and the time that reading it took."""

    problem: Problem
    destination: Destination | None
    extend: bool
    reading_time: float


class Batch(Mapping[str, Fit]):
    """The fits that were made, by name. Those in folders are loaded when asked for. Print it for the summary."""

    def __init__(self, jobs: Mapping[str, Job]) -> None:
        self._rows: dict[str, dict[str, Any]] = {name: {} for name in jobs}
        self._fits: dict[str, Fit | Path] = {}

    def __getitem__(self, name: str) -> Fit:
        if name in self._rows and name not in self._fits:
            raise KeyError(f"{name} failed: {self._rows[name]['reason']}")
        own = self._fits[name]
        return Fit._read(own) if isinstance(own, Path) else own

    def __contains__(self, name: object) -> bool:
        return name in self._fits

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._rows if name in self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def failed(self) -> dict[str, str]:
        """Why each fit that could not be made was not."""
        return {name: row["reason"] for name, row in self._rows.items() if row.get("status") == "failed"}

    def summary(self) -> pd.DataFrame:
        """A row for each fit, with the worst R-hat and ESS of its fixed effects and hyperparameters.

        ``status`` is "converged", "not converged" or "failed", and ``skipped`` marks a fit that was there already.
        """
        return pd.DataFrame(self._rows.values(), pd.Index(self._rows, name="fit"), COLUMNS)

    def __repr__(self) -> str:
        table = self.summary()
        figures = table.drop(columns="reason").to_string(float_format="{:.4g}".format, na_rep="")
        return "\n".join([figures, *(f"{name}: {reason}" for name, reason in table["reason"].items() if reason)])

    def _made(self, name: str, fit: Fit | Path, skipped: bool = False) -> None:
        run = read_run(fit) if isinstance(fit, Path) else fit.run | {"convergence": verdict_of(fit)}
        checks, self._fits[name] = run["convergence"], fit
        self._rows[name] = {
            "status": "converged" if checks["converged"] else "not converged",
            "skipped": skipped,
            "r_hat": checks["parameters_r_hat"],
            "ess": min(checks[f"parameters_ess_{kind}"] or 0 for kind in ("bulk", "tail")) or None,
            "seconds": run["seconds"]["total"],
            "reason": " ".join(checks["problems"]),
        }

    def _failed(self, name: str, error: BaseException) -> None:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        self._rows[name] = {"status": "failed", "skipped": False, "reason": " ".join(reason.split())}
        notice(f"{name} failed: {self._rows[name]['reason']}")


def check_names(names: list[str], out: Path | None) -> None:
    """Refuse names that could not each have a folder of their own."""
    if not names:
        raise InputError("there are no fits to make.")
    count = Counter(name.casefold() for name in names)
    if twins := [name for name in names if count[name.casefold()] > 1]:
        raise InputError(f"{first_few(twins)} would share a folder or a name. Give the fits different names.")
    for name in names if out is not None else ():
        reserved = name.strip(". ") == "" or name.lower() == TABLE or name.endswith(".partial")
        if reserved or not name.isprintable() or set(name) & set('/\\:*?"<>|'):
            raise InputError(f'"{name}" cannot be the name of a folder in {out}. Give that fit another name.')
    if out is not None and out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Choose a folder for the results.")


def plan(job: Job, overwrite: bool, extend: bool) -> Plan:
    """Check a job that is to run on this machine."""
    return _with_folder(job, _read(job, True, extend), overwrite, extend)


def _read(job: Job, here: bool, extend: bool) -> Plan:
    began, config = time.perf_counter(), job.config()
    if extend and job.folder is not None and (job.folder / "run.json").is_file():
        config = running.with_earlier_defaults(config, read_run(job.folder))
    with naming(job.source):
        problem = prepare(config)
        if here:
            check_machine(problem)
    return Plan(problem, None, False, time.perf_counter() - began)


def _with_folder(job: Job, own: Plan, overwrite: bool, extend: bool) -> Plan:
    if job.folder is None:
        return own
    destination = fit_destination(job.folder, overwrite or extend)
    destination.check()
    destination.holds_pieces_of(running.run_identity(own.problem))
    if extend:
        with naming(job.source):
            running.check_extension(own.problem, read_run(job.folder))
    return own._replace(destination=destination, extend=extend)


def _is_finished(problem: Problem, folder: Path) -> bool:
    try:
        recorded = read_run(folder)
    except InputError:
        return False
    sampler, config = recorded["config"]["sampler"], problem.config
    long_enough = sampler["draws"] >= config["draws"] and sampler.get("target_ess") == config["target_ess"]
    return long_enough and not running.changed_since(problem, recorded)


def carry_out(own: Plan, progress: bool) -> Fit:
    """Sample in this process."""
    earlier = Fit._read(own.destination.folder) if own.extend and own.destination else None
    return running.run(own.problem, time.perf_counter() - own.reading_time, own.destination, progress, earlier)


def _carry_out_elsewhere(parcel: Parcel, destination: Destination | None, extend: bool) -> dict[str, bytes] | None:
    """Sample in a worker. Without a folder that it can see, it returns the fit's files."""
    fit = carry_out(Plan(parcel.unpack(), destination, extend, 0.0), progress=False)
    if destination is not None:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        fit._write(Path(scratch))
        return {path.name: path.read_bytes() for path in Path(scratch).iterdir()}


def _received(own: Plan, result: Fit | dict[str, bytes] | None) -> Fit | Path:
    """The fit, or its folder, once any files that a worker sent are in place."""

    def write(folder: Path) -> None:
        for name, contents in result.items() if isinstance(result, dict) else ():
            (folder / Path(name).name).write_bytes(contents)

    if own.destination is not None:
        if isinstance(result, dict):
            with own.destination.claimed():
                own.destination.publish(write)
        return own.destination.folder
    if isinstance(result, Fit):
        return result
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        fit = Fit._read(Path(scratch))
    fit._problem = own.problem
    return fit


def run_batch(
    jobs: Mapping[str, Job], workers: Workers, overwrite: bool, extend: bool, progress: bool, fill_cores: bool = False
) -> Batch:
    """Check every job, and only then sample. With ``fill_cores``, as many fits run at once as the cores allow."""
    if extend and workers.client is not None:
        raise InputError("--extend does not go with --scheduler. Extend fits on this machine.")
    batch, plans = Batch(jobs), {}
    for name, job in jobs.items():
        try:
            own = _read(job, workers.client is None, extend)
            if job.folder is not None and not overwrite and _is_finished(own.problem, job.folder):
                notice(f"{job.folder} already holds the fit of {job.source}, so it is left as it is.")
                batch._made(name, job.folder, skipped=True)
            else:
                plans[name] = _with_folder(job, own, overwrite, extend)
        except (InputError, OSError) as error:
            batch._failed(name, error)
    if fill_cores and plans:
        chains = max(own.problem.config["chains"] for own in plans.values())
        workers = workers._replace(processes=max(min(usable_cores() // chains, len(plans)), 1))

    def task(own: Plan) -> Callable[[], Any]:
        if workers.here:
            return partial(carry_out, own, progress=False)
        destination = own.destination if workers.client is None else None
        return partial(_carry_out_elsewhere, Parcel.of(own.problem), destination, extend)

    ended = workers.completed({name: task(own) for name, own in plans.items()})
    for name, result in tqdm(ended, "fits", len(plans), disable=not (progress and plans), mininterval=2):
        try:
            batch._made(name, _received(plans.pop(name), result()))
        except Exception as error:  # whatever went wrong with this fit, the others can go on
            batch._failed(name, error)
    return batch


def write_summary(batch: Batch, out: Path) -> None:
    """Write ``TABLE``, unless a file of the user's has that name, or no fit was made."""
    text, path = csv_text(batch.summary().reset_index()), out / TABLE
    if path.exists() and b"status,skipped" not in path.read_bytes()[:100]:
        notice(f"{path} is not a summary of fits, so it is left as it is.")
    elif out.is_dir():
        write_atomically(path, text)
