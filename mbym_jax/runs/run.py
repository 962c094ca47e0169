"""One run: start, resume or extend a problem's chains, and write the results."""

import io
import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from mbym_jax._version import __version__
from mbym_jax.data.predictor import Variables
from mbym_jax.errors import ConvergenceWarning, InputError, notice, reading
from mbym_jax.models.observations import hiding
from mbym_jax.models.separation import groups_without_cases
from mbym_jax.results.draws import groups_of, variables_of, with_terms
from mbym_jax.results.folder import Destination
from mbym_jax.results.lazy import followed_by
from mbym_jax.results.result import Result
from mbym_jax.results.sensitivity import decided_by_priors
from mbym_jax.results.spool import TermSpool
from mbym_jax.results.storage import fit_destination, format_version, read_draws_from, write_result
from mbym_jax.runs.chains import Chains, Frontier
from mbym_jax.runs.checkpoint import UnknownLayoutError, load_tree, tree_to_bytes
from mbym_jax.runs.identity import check_extension, run_identity, versions
from mbym_jax.runs.problem import Problem, assemble, check_machine, prepare
from mbym_jax.runs.reuse import sampler_of
from mbym_jax.runs.room import check_room
from mbym_jax.runs.stopping import Goal, next_draws, smaller_steps
from mbym_jax.sampling.devices import devices_of, on_host, usable_cores
from mbym_jax.sampling.kernel import Kernel
from mbym_jax.settings import Settings


def fit(settings: Settings, out: str | Path | None, overwrite: bool, progress: bool) -> Result:
    """Read, sample and check."""
    began, destination = time.perf_counter(), _checked_destination(out, overwrite)
    problem = prepare(settings)
    if progress:
        print(*problem.dataset.read, sep="\n", file=sys.stderr)
    return _warned(run(problem, began, destination, progress))


def extend(
    earlier: Result, length: Mapping[str, int | None], out: str | Path | None, overwrite: bool, progress: bool
) -> Result:
    """Go on from ``earlier``. ``length`` holds ``draws``, ``target_ess`` and ``max_draws``."""
    began, destination = time.perf_counter(), _checked_destination(out, overwrite)
    if earlier.settings.lost_a_prior:
        raise InputError("this fit has a prior that was a NumPyro object, which its files cannot hold.")
    keywords = earlier.settings.keywords() | {**length, "draws": length["draws"] or earlier.length}
    problem = assemble(Settings.from_keywords(keywords), earlier.dataset)
    check_extension(problem, earlier.run)
    return _warned(run(problem, began, destination, progress, earlier))


def _checked_destination(out: str | Path | None, overwrite: bool) -> Destination | None:
    if out is None:
        return None
    destination = fit_destination(out, overwrite)
    destination.check()
    return destination


def _warned(result: Result) -> Result:
    if not result.convergence.converged:
        warnings.warn(str(result.convergence), ConvergenceWarning, stacklevel=4)
    return result


def run(
    problem: Problem,
    began: float,
    out: Destination | None,
    progress: bool,
    earlier: Result | None = None,
    goal: Goal | None = None,
    hidden: np.ndarray | None = None,
) -> Result:
    """Sample, or go on from ``earlier``. With ``out``, pieces go to disk as they finish, and the results at the end.

    Parameters
    ----------
    began
        The ``time.perf_counter`` at which reading the input started.
    goal
        Once ``target_ess`` is met, sampling goes on until this is too, up to ``max_draws``.
    hidden : (row,)
        Rows to sample without. The result still holds them, and is not for storing.
    """
    check_machine(problem)
    # Chains have the cores, and BLAS would round differently with another number of threads.
    with _pieces(problem, out) as folder, on_host(), threadpool_limits(1):
        check_room(problem, folder, 0 if earlier is None else earlier.length)
        result = _sample(problem, began, folder, progress, earlier, goal, hidden)
        if out is not None:
            out.publish(partial(write_result, result))
            read_draws_from(result, out.folder)
    return result


@contextmanager
def _pieces(problem: Problem, out: Destination | None) -> Iterator[Path | None]:
    if out is None:
        yield None
        return
    with out.claimed():
        out.check()
        yield out.pieces(run_identity(problem))


def _sample(
    problem: Problem,
    began: float,
    folder: Path | None,
    progress: bool,
    earlier: Result | None,
    goal: Goal | None,
    hidden: np.ndarray | None,
) -> Result:
    settings, dataset, model = problem
    kernel, reporter = sampler_of(problem)
    observations = model.observations(dataset)
    observations = observations if hidden is None else hiding(observations, dataset, hidden)
    seconds = Counter({"setup": time.perf_counter() - began})
    # A user's extension keeps the draws that it has, whatever they show.
    may_start_again = earlier is None or goal is not None

    def attempt(target_accept: float, before: Result | None) -> tuple[Result, float | None]:
        """Sample until the run stops, or until it should start again with the ``target_accept`` that is returned."""
        sampler = replace(settings.sampler, target_accept=target_accept)
        name = "" if target_accept == settings.sampler.target_accept else f"accept{target_accept}-"
        chains = Chains(kernel, observations, sampler, math.prod(model.shape), folder, progress, name)
        frontier = _warm_up(chains) if before is None else _frontier_of(before, kernel)
        chosen = kernel.describe(frontier.tuning) | {"target_accept": target_accept}
        if before is not None and "modes" not in before.run:
            chosen.pop("modes", None)  # an earlier release made no search

        def with_more(before: Result | None, count: int) -> Result:
            nonlocal frontier
            have, every = 0 if before is None else before.length, sampler.thin_terms or 1
            spool = TermSpool(model, sampler.chains, range(have, have + count), every, folder)
            frontier, draws = chains.sample(frontier, count, spool)
            groups, terms = groups_of(dataset, model, reporter, draws, terms=False), spool.finish()
            if before is not None:
                groups, terms = _after(before, groups, terms)
            groups = with_terms(dataset, groups, terms, every)
            final = settings.updated(draws=have + count, max_draws=sampler.target_ess and sampler.draw_cap)
            return Result(dataset, groups, _details(problem, final, chosen), tree_to_bytes(frontier), final, model)

        have = 0 if before is None else before.length
        result = before if before is not None and have >= sampler.draws else with_more(before, sampler.draws - have)
        while (higher := smaller_steps(sampler, result) if may_start_again else None) is None:
            more = next_draws(sampler, result, goal)
            if not more or not _has_room(problem, folder, result.length, more):
                break
            result = with_more(result, more)
        seconds.update(chains.seconds)
        return result, higher

    result, higher = attempt(settings.sampler.target_accept if earlier is None else earlier.target_accept, earlier)
    while higher is not None:
        notice(f"Transitions diverged, so sampling starts again with smaller steps (target_accept = {higher}).")
        del result  # which frees its draws
        result, higher = attempt(higher, None)

    if result is not earlier:
        result.run["cautions"] = _cautions(result)
        if "modes" in result.run:
            result.run["modes"] = result.run["modes"] | {"shares": list(result.convergence.mode_shares)}
        seconds.update({"total": time.perf_counter() - began})
        seconds.update(earlier.run["seconds"] if earlier else {})
        result.run["seconds"] = {name: round(value, 3) for name, value in seconds.items()}
    return result


def _has_room(problem: Problem, folder: Path | None, have: int, more: int) -> bool:
    """Whether a run that goes on by itself can take ``more`` draws. If not, it keeps those that it has."""
    try:
        check_room(problem._replace(settings=problem.settings.updated(draws=have + more)), folder, have)
    except InputError as error:
        notice(f"Sampling stops at {have:,} draws a chain, because to go on {error}")
        return False
    return True


def _warm_up(chains: Chains) -> Frontier:
    try:
        return chains.warm_up()
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"warm-up broke down ({error}). Check that the expected counts and the priors are on the scale of the "
            'data. If they are, try method = "nuts".'
        ) from error


def _frontier_of(earlier: Result, kernel: Kernel) -> Frontier:
    if earlier.sampler_state is None:
        raise InputError("this fit has no sampler.npz, so it cannot be extended.")
    if (version := earlier.run["versions"]["mbym_jax"]) != __version__:
        raise InputError(f"this fit was sampled by mbym_jax {version}, and only that version can extend it.")
    with reading("sampler.npz", "the state of a sampler"):
        try:
            return load_tree(io.BytesIO(earlier.sampler_state), chain([Frontier], kernel.state_types))
        except UnknownLayoutError:
            raise InputError(
                "this fit cannot be extended, because another version of the sampler wrote its sampler.npz. Its "
                "draws and results are not affected. For a longer run, fit the model again with more draws."
            ) from None


def _after(
    before: Result, groups: Mapping[str, xr.Dataset], terms: Variables
) -> tuple[dict[str, xr.Dataset], Variables]:
    """New ``groups`` without terms, and new ``terms``, each behind the draws of ``before``."""
    earlier, old = {"posterior": before.parameters, "sample_stats": before.statistics}, variables_of(before.posterior)
    later = {name: own.assign_coords(draw=own["draw"] + before.length) for name, own in groups.items()}
    return (
        {name: xr.concat([earlier[name], own], "draw", data_vars="all") for name, own in later.items()},
        {name: (dims, followed_by(old[name][1], values)) for name, (dims, values) in terms.items()},
    )


def _details(problem: Problem, settings: Settings, tuning: Mapping[str, Any]) -> dict[str, Any]:
    """The part of ``run.json`` that is known before the draws are checked."""
    return {
        "format_version": format_version(problem.dataset),
        "config": settings.record(),
        "read": list(problem.dataset.read),
        "fingerprint": problem.fingerprint(),
        "versions": dict(versions()),
        "device": devices_of(settings.sampler.device)[0].device_kind,
        "cores": usable_cores(),
        **tuning,
        "prior_notes": problem.model.prior_notes(),
    }


def _cautions(result: Result) -> list[str]:
    """Where the priors, and not the data, decide the fixed effects."""
    dataset, model, decided = result.dataset, result.model, []
    if model.beta.sampled:
        beta = result.parameters["beta"].values.reshape(-1, len(dataset.terms))
        decided = decided_by_priors(model.beta, dataset.terms, beta)
    for sentence in decided:
        notice(sentence)
    return groups_without_cases(dataset, model.family) + decided
