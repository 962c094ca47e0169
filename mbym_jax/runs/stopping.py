"""How many more draws a run takes."""

import math
from typing import Protocol

from mbym_jax.errors import notice
from mbym_jax.results.convergence import Convergence
from mbym_jax.results.result import Result
from mbym_jax.settings import SamplerSettings


class Goal(Protocol):
    """What a fit is wanted for, beyond ``target_ess``. It travels to workers, so it must pickle."""

    def abandons(self, result: Result) -> bool:
        """Whether no number of further draws would make the result of use."""

    def growth(self, result: Result) -> float:
        """How many times as long the chains should be. It is 1 once they are long enough."""


def draws_to_target(sampler: SamplerSettings, have: int, convergence: Convergence) -> int:
    """The length of the next round for chains of ``have`` draws, or 0 once ESS and R-hat pass or the cap is reached."""
    if sampler.target_ess is None:
        return 0
    lowest = min((value for name, value in convergence.figures.items() if "_ess_" in name and value > 0), default=0)
    enough = lowest >= sampler.target_ess
    if enough and convergence.chains_agree:
        return 0
    if have >= sampler.draw_cap:
        short = "while R-hat still fails" if enough else f"with an ESS of {lowest:.0f}, short of target_ess"
        notice(f"max_draws = {sampler.draw_cap} was reached {short}.")
        return 0
    # A short run's ESS is rough, so no round more than triples the draws.
    wanted = math.ceil(have * (1.5 if enough else min(1.15 * sampler.target_ess / max(lowest, 1), 3)))
    return min(wanted, sampler.draw_cap) - have


def next_draws(sampler: SamplerSettings, result: Result, goal: Goal | None) -> int:
    """The length of the next round, or 0. ``target_ess`` is met first, and then any ``goal``."""
    if goal is not None and goal.abandons(result):
        return 0
    have = result.length
    more = draws_to_target(sampler, have, result.convergence)
    if more or goal is None or have >= sampler.draw_cap:
        return more
    factor = goal.growth(result)
    return 0 if factor <= 1 else min(100 * math.ceil(factor * have / 100), sampler.draw_cap) - have
