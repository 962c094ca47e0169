"""One run: start, resume or extend a problem's chains, and write the results."""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mbym_jax.errors import ConvergenceWarning, InputError, notice
from mbym_jax.models.observations import hiding
from mbym_jax.models.separation import groups_without_cases
from mbym_jax.results.draws import groups_of, with_terms
from mbym_jax.results.result import Result
from mbym_jax.results.sensitivity import decided_by_priors
from mbym_jax.results.stored.folder import Destination
from mbym_jax.results.stored.spool import TermSpool
from mbym_jax.results.stored.storage import fit_destination, format_version, read_draws_from, write_result
from mbym_jax.runs.chains import Chains, Frontier
from mbym_jax.runs.continuing import extension
from mbym_jax.runs.continuing.identity import check_extension, run_identity, versions
from mbym_jax.runs.continuing.reuse import sampler_of
from mbym_jax.runs.machine.room import check_room
from mbym_jax.runs.problem import Problem, assemble, check_machine, prepare
from mbym_jax.runs.stopping import Goal, next_draws, smaller_steps
from mbym_jax.sampling.devices import devices_of, on_host, usable_cores
from mbym_jax.sampling.kernel import stream
from mbym_jax.settings import SamplerSettings, Settings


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
        sampling = _Run(problem, folder, progress, goal, hidden)
        sampling.seconds.update({"setup": time.perf_counter() - began})
        result = sampling.sample(earlier)
        if result is not earlier:
            sampling.seconds.update({"total": time.perf_counter() - began})
            _complete(result, sampling.seconds, earlier)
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


class _Run:
    """The sampling of one run. ``seconds`` holds the time that each phase has taken."""

    def __init__(
        self, problem: Problem, folder: Path | None, progress: bool, goal: Goal | None, hidden: np.ndarray | None
    ) -> None:
        self._problem, self._folder, self._progress, self._goal = problem, folder, progress, goal
        self._kernel, self._reporter = sampler_of(problem)
        self._observations = problem.model.observations(problem.dataset)
        if hidden is not None:
            self._observations = hiding(self._observations, problem.dataset, hidden)
        self.seconds: Counter[str] = Counter()

    def sample(self, earlier: Result | None) -> Result:
        """Sample until the run stops. If transitions diverge, it may start again with smaller steps."""
        # A user's extension keeps the draws that it has, whatever they show.
        may_start_again = earlier is None or self._goal is not None
        first = self._problem.settings.sampler.target_accept if earlier is None else earlier.target_accept
        result, higher = self._attempt(first, earlier, may_start_again)
        while higher is not None:
            notice(f"Transitions diverged, so sampling starts again with smaller steps (target_accept = {higher}).")
            del result  # which frees its draws
            result, higher = self._attempt(higher, None, may_start_again)
        return result

    def _attempt(
        self, target_accept: float, result: Result | None, may_start_again: bool
    ) -> tuple[Result, float | None]:
        """Go on from any ``result``. Also return the ``target_accept`` to start again with, if the run should."""
        asked = self._problem.settings.sampler
        sampler = replace(asked, target_accept=target_accept)
        chains = self._chains(sampler, "" if target_accept == asked.target_accept else f"accept{target_accept}-")
        frontier = None
        while True:
            higher, more = None, sampler.draws - (0 if result is None else result.length)
            if result is not None and more <= 0:
                higher = smaller_steps(sampler, result) if may_start_again else None
                more = 0 if higher else next_draws(sampler, result, self._goal)
                if not more or not _has_room(self._problem, self._folder, result.length, more):
                    self.seconds.update(chains.seconds)
                    return result, higher
            frontier = frontier or self._frontier(chains, sampler, result)
            frontier, result = self._with_more(chains, sampler, frontier, result, more)

    def _chains(self, sampler: SamplerSettings, name: str) -> Chains:
        cells = self._problem.model.size
        return Chains(self._kernel, self._observations, sampler, cells, self._folder, self._progress, name)

    def _frontier(self, chains: Chains, sampler: SamplerSettings, earlier: Result | None) -> Frontier:
        """Warm the chains up, unless they can go on from where those of ``earlier`` stopped."""
        if earlier is None:
            return _warm_up(chains)
        if (frontier := extension.frontier_of(earlier, self._kernel)) is not None:
            return frontier
        notice(
            "This fit holds no state that today's sampler can go on from, so its chains warm up afresh. "
            f"Its {earlier.length:,} draws a chain are kept, and the new ones follow them."
        )
        # With the fit's own seed, the new draws could repeat the earlier ones.
        seed = int(stream(sampler.seed, "afresh", earlier.length).integers(2**31))
        fresh = self._chains(replace(sampler, seed=seed), f"{chains.attempt}afresh{earlier.length}-")
        frontier = _warm_up(fresh)
        self.seconds.update(fresh.seconds)
        extension.check_one_mode(earlier, self._kernel.describe(frontier.tuning).get("modes", {}).get("weights", []))
        return frontier._replace(iteration=sampler.warmup_length + earlier.length)

    def _with_more(
        self, chains: Chains, sampler: SamplerSettings, frontier: Frontier, before: Result | None, count: int
    ) -> tuple[Frontier, Result]:
        settings, dataset, model = self._problem
        have, every = 0 if before is None else before.length, sampler.thin_terms or 1
        spool = TermSpool(model, sampler.chains, range(have, have + count), every, self._folder)
        frontier, draws = chains.sample(frontier, count, spool)
        groups, terms = groups_of(dataset, model, self._reporter, draws, terms=False), spool.finish()
        if before is not None:
            groups, terms = extension.after(before, groups, terms)
        final = settings.updated(draws=have + count, max_draws=sampler.target_ess and sampler.draw_cap)
        chosen = self._kernel.describe(frontier.tuning) | {"target_accept": sampler.target_accept}
        groups, details = with_terms(dataset, groups, terms, every), _details(self._problem, final, chosen)
        return frontier, Result(dataset, groups, details, extension.state_of(frontier), final, model)


def _complete(result: Result, seconds: Counter[str], earlier: Result | None) -> None:
    """Add to ``run.json`` what is known only once sampling has stopped."""
    result.run["cautions"] = _cautions(result)
    if "modes" in result.run:
        result.run["modes"] = result.run["modes"] | {"shares": list(result.convergence.mode_shares)}
    seconds.update(earlier.run["seconds"] if earlier else {})
    result.run["seconds"] = {name: round(value, 3) for name, value in seconds.items()}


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
