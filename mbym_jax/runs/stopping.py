"""How many more draws a run takes."""

import math
from collections.abc import Callable

from mbym_jax.errors import notice
from mbym_jax.results.convergence import Convergence
from mbym_jax.results.result import Result
from mbym_jax.settings import SamplerSettings

# Whether a result is long enough for what it is wanted for. It travels to workers, so it must pickle.
Goal = Callable[[Result], bool]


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


def draws_to_goal(sampler: SamplerSettings, result: Result, goal: Goal | None) -> int:
    """The same for a ``goal``. Each round doubles the draws, so the goal is looked at only a few times."""
    have = result.length
    if goal is None or have >= sampler.draw_cap or goal(result):
        return 0
    return min(2 * have, sampler.draw_cap) - have
