"""Sample a prepared problem: start, resume or extend it, and write it out."""

import io
import math
import platform
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from mbym_jax._version import __version__
from mbym_jax.config import Config, flattened, has_object_prior, record
from mbym_jax.errors import InputError, notice, reading
from mbym_jax.fitted import Fit
from mbym_jax.models.observations import observations_of
from mbym_jax.models.separation import groups_without_cases
from mbym_jax.problem import Problem, check_machine, draw_cap
from mbym_jax.results.folder import Destination
from mbym_jax.results.layout import groups_of
from mbym_jax.results.sensitivity import decided_by_priors
from mbym_jax.results.storage import FORMAT_VERSION
from mbym_jax.reuse import sampler_of
from mbym_jax.sampling.chains import Chains, Frontier
from mbym_jax.sampling.checkpoint import load_tree
from mbym_jax.sampling.devices import devices_of, on_host, usable_cores
from mbym_jax.sampling.kernel import Settings

LIBRARIES = ("jax", "jaxlib", "numpyro", "blackjax", "numba", "qdldl", "numpy", "scipy", "arviz")
# These say where the data came from, or how long to go on. The fingerprint covers the data themselves.
_NOT_IDENTITY = ("table", "file", "geometry", "C", "draws", "target_ess", "max_draws")


@cache
def versions() -> dict[str, str]:
    """Of this package, Python and the libraries that decide the draws."""
    found = {name: metadata.version(name) for name in LIBRARIES}
    return {"mbym_jax": __version__, "python": platform.python_version(), **found}


def deciding_versions() -> dict[str, str]:
    """The ``versions`` that the draws depend on."""
    return {name: version for name, version in versions().items() if name not in ("arviz", "python")}


def _identity(recorded: dict[str, dict[str, Any]], fingerprint: str) -> dict[str, Any]:
    """What two runs must share for one to be the continuation of the other."""
    settings = {key: value for key, value in flattened(recorded).items() if key not in _NOT_IDENTITY}
    return settings | {"the data, graph or priors": fingerprint}


def run_identity(problem: Problem) -> dict[str, Any]:
    """``_identity``, with the software, since stored pieces are valid for the code that made them alone."""
    software = {f"the version of {name}": version for name, version in deciding_versions().items()}
    return _identity(record(problem.config), problem.fingerprint()) | software


def changed_since(problem: Problem, recorded: Mapping[str, Any]) -> list[str]:
    """How ``problem`` differs from the fit with this ``run.json``, other than in length."""
    old = _identity(recorded["config"], recorded["fingerprint"])
    new = _identity(record(problem.config), problem.fingerprint())
    return [key for key in old | new if old.get(key) != new.get(key)]


def with_earlier_defaults(config: Config, recorded: Mapping[str, Any]) -> Config:
    """``config``, with the priors of fixed effects that it leaves open set to those of the fit with this ``run.json``.

    A fit goes on under the priors that it began with, and defaults may have changed since.
    """
    priors = recorded["config"]["priors"]
    if config["preset"] is not None or has_object_prior(recorded["config"]):
        return config
    return config | {key: priors[key] for key in ("intercept", "fixed") if config[key] is None and key in priors}


def check_extension(problem: Problem, recorded: Mapping[str, Any]) -> None:
    """Refuse to continue a fit under other settings or data, or by nothing."""
    if changed := changed_since(problem, recorded):
        raise InputError(f"the fit cannot be extended, because this has changed: {', '.join(changed)}.")
    have = recorded["config"]["sampler"]["draws"]
    if problem.config["draws"] <= have and problem.config["target_ess"] is None:
        raise InputError(f"the fit has {have} draws a chain already. Set draws above that, or set target_ess.")


def settings_of(problem: Problem) -> Settings:
    """The sampler's part of the config."""
    return Settings(*(problem.config[key] for key in Settings._fields))


def run(problem: Problem, began: float, out: Destination | None, progress: bool, earlier: Fit | None = None) -> Fit:
    """Sample, or go on from ``earlier``. With ``out``, pieces go to disk as they finish, and the fit at the end.

    Parameters
    ----------
    began
        The ``time.perf_counter`` at which reading the input started.
    """
    check_machine(problem)
    # Chains have the cores, and BLAS would round differently with another number of threads.
    with _pieces(problem, out) as folder, on_host(), threadpool_limits(1):
        fit = _sample(problem, began, folder, progress, earlier)
        if out is not None:
            out.publish(fit._write)
    return fit


@contextmanager
def _pieces(problem: Problem, out: Destination | None) -> Iterator[Path | None]:
    if out is None:
        yield None
        return
    with out.claimed():
        out.check()
        yield out.pieces(run_identity(problem))


def _sample(problem: Problem, began: float, folder: Path | None, progress: bool, fit: Fit | None) -> Fit:
    config, dataset, model = problem
    kernel, reporter = sampler_of(problem)
    observations = observations_of(dataset, model.family)
    chains = Chains(kernel, observations, settings_of(problem), math.prod(dataset.shape), folder, progress)
    before = fit.run["seconds"] if fit else {}
    setup = time.perf_counter() - began

    try:
        frontier = chains.warm_up() if fit is None else _frontier_of(fit, kernel.state_types)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"warm-up broke down ({error}). Check that the expected counts and the priors are on the scale of the "
            'data. If they are, try method = "nuts".'
        ) from error
    while more := _draws_to_add(problem, fit):
        frontier, draws = chains.sample(frontier, more)
        groups = groups_of(dataset, reporter, draws)
        if fit is not None:
            groups = {name: _appended(fit._groups[name], group) for name, group in groups.items()}
        length = {"draws": groups["posterior"].sizes["draw"], "max_draws": config["target_ess"] and draw_cap(config)}
        details = {
            "format_version": FORMAT_VERSION,
            "config": record(config | length),
            "fingerprint": problem.fingerprint(),
            "versions": dict(versions()),
            "device": devices_of(config["device"])[0].device_kind,
            "cores": usable_cores(),
            **kernel.describe(frontier.tuning),
            "prior_notes": model.prior_notes(),
        }
        fit = Fit(dataset, groups, details, frontier, problem)
    if fit is None:
        raise AssertionError("a new run takes at least one round of draws")
    fit.run["cautions"] = _cautions(fit, problem)
    _ = fit.convergence  # the checks count toward the total
    seconds = {"setup": setup, **chains.seconds, "total": time.perf_counter() - began}
    fit.run["seconds"] = {name: round(value + before.get(name, 0), 3) for name, value in seconds.items()}
    return fit


def _cautions(fit: Fit, problem: Problem) -> list[str]:
    """Where the priors, and not the data, decide the fixed effects."""
    _, dataset, model = problem
    decided = []
    if model.beta.sampled:
        beta = fit._posterior["beta"].values.reshape(-1, len(dataset.terms))
        decided = decided_by_priors(model.beta, dataset.terms, beta)
    for sentence in decided:
        notice(sentence)
    return groups_without_cases(dataset, model.family) + decided


def _draws_to_add(problem: Problem, fit: Fit | None) -> int:
    config = problem.config
    have = 0 if fit is None else fit._sample_shape[1]
    if fit is None or have < config["draws"]:
        return config["draws"] - have
    if config["target_ess"] is None:
        return 0
    lowest = min((value for name, value in fit.convergence.figures.items() if "_ess_" in name and value > 0), default=0)
    enough, mixed = lowest >= config["target_ess"], fit.convergence.chains_agree
    if enough and mixed:
        return 0
    if have >= draw_cap(config):
        short = "while R-hat still fails" if enough else f"with an ESS of {lowest:.0f}, short of target_ess"
        notice(f"max_draws = {draw_cap(config)} was reached {short}.")
        return 0
    # A short run's ESS is rough, so no round more than triples the draws.
    wanted = math.ceil(have * (1.5 if enough else min(1.15 * config["target_ess"] / max(lowest, 1), 3)))
    return min(wanted, draw_cap(config)) - have


def _appended(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    return xr.concat([first, second.assign_coords(draw=second["draw"] + first.sizes["draw"])], "draw", data_vars="all")


def _frontier_of(fit: Fit, types: tuple[type, ...]) -> Frontier:
    if fit._frontier is None:
        raise InputError("this fit has no sampler.npz, so it cannot be extended.")
    if not isinstance(fit._frontier, bytes):
        return fit._frontier
    if fit.run["versions"]["mbym_jax"] != __version__:
        raise InputError(
            f"this fit was sampled by mbym_jax {fit.run['versions']['mbym_jax']}, and only that version can extend it."
        )
    with reading("sampler.npz", "the state of a sampler"):
        return load_tree(io.BytesIO(fit._frontier), (*types, Frontier))
