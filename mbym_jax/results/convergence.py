"""Whether the chains can be trusted, and what to do if not."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from mbym_jax.settings import SamplerSettings


class Limits(NamedTuple):
    """The highest R-hat and the lowest bulk and tail ESS that pass."""

    r_hat: float
    ess: float


PARAMETER_LIMITS = Limits(1.01, 400)
# The worst of thousands of areas passes 1.01 by chance alone, even in a good run.
AREA_LIMITS = Limits(1.05, 200)
MAX_DIVERGENT_SHARE = 0.001
_GROUPS = {
    "parameters": ("Fixed effects and hyperparameters", PARAMETER_LIMITS),
    "areas": ("Areas", AREA_LIMITS),
    "effects": ("Levels of the terms", AREA_LIMITS),
}


@dataclass(frozen=True)
class Convergence:
    """The outcome of the checks.

    Attributes
    ----------
    problems
        One sentence for each failed check, with its remedy.
    figures
        The worst R-hat and ESS of the parameters, of the areas and of any terms' levels, and the number of divergences.
    """

    problems: tuple[str, ...]
    figures: Mapping[str, float]

    @property
    def converged(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    @property
    def chains_agree(self) -> bool:
        """Whether R-hat passed, for the parameters, the areas and the terms' levels."""
        return not any(self.figures.get(f"{group}_r_hat", 1) > limits.r_hat for group, (_, limits) in _GROUPS.items())

    def __str__(self) -> str:
        figures = self.figures
        lines = [
            f"{label}: R-hat at most {figures[f'{group}_r_hat']:.3f}, bulk ESS at least "
            f"{figures[f'{group}_ess_bulk']:.0f}, tail ESS at least {figures[f'{group}_ess_tail']:.0f}."
            for group, (label, _) in _GROUPS.items()
            if not math.isnan(figures.get(f"{group}_r_hat", math.nan))
        ]
        verdict = "The chains converged." if self.converged else "The chains have NOT converged."
        return "\n".join([verdict, *lines, f"Divergent transitions: {figures['divergences']:.0f}.", *self.problems])


def too_many_diverged(divergences: float, transitions: int) -> bool:
    """Whether part of the posterior may have been missed."""
    return divergences > MAX_DIVERGENT_SHARE * transitions


def check_convergence(
    parameters: pd.DataFrame,
    areas: pd.DataFrame,
    divergences: int,
    sampler: SamplerSettings,
    draws: int,
    causes: Callable[[], list[str]] = list,
    effects: pd.DataFrame | None = None,
) -> Convergence:
    """Judge tables of diagnostics, indexed by name. ``sampler`` holds the settings that were used.

    ``causes`` gives what is known to be amiss in the data. It leads the problems, if there are any.
    """
    problems, figures = [], {"divergences": float(divergences)}
    tables = {"parameters": parameters[parameters["sd"] != 0], "areas": areas}
    tables |= {} if effects is None else {"effects": effects[effects["sd"] != 0]}
    for group, table in tables.items():
        figures |= {f"{group}_r_hat": float(table["r_hat"].max())}
        figures |= {f"{group}_{name}": float(table[name].min()) for name in ("ess_bulk", "ess_tail")}
        problems += _faults(table, _GROUPS[group][1], sampler, draws)
    diverged = too_many_diverged(divergences, draws * sampler.chains)
    known = causes() if problems or diverged else []
    if diverged:
        higher = 0.95 if sampler.target_accept < 0.94 else round(1 - (1 - sampler.target_accept) / 5, 4)
        remedy = (
            f"Set target_accept = {higher}. If they remain, the data say little about a hyperparameter: "
            "give it a tighter prior."
        )
        problems.append(
            f"{divergences} of {draws * sampler.chains} transitions diverged, so part of the posterior may be "
            f"missed. {'See first to the counts named above.' if known else remedy}"
        )
    return Convergence((*known, *problems), figures)


def _faults(table: pd.DataFrame, limits: Limits, sampler: SamplerSettings, draws: int) -> list[str]:
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False).fillna(0)
    r_hat = table["r_hat"].fillna(math.inf)
    switch = ', or use method = "auto"' if sampler.method == "nuts" else ""
    faults = []
    if apart := int((r_hat > limits.r_hat).sum()):
        faults.append(
            f"R-hat is above {limits.r_hat} for {apart} of {len(table)} (worst: {r_hat.idxmax()}, {r_hat.max():.3f}), "
            f"so the chains disagree. Set warmup = {2 * sampler.warmup_length} and draws = {2 * draws}{switch}."
        )
    if scarce := int((ess < limits.ess).sum()):
        needed = 100 * math.ceil(draws * min(1.5 * limits.ess / max(ess.min(), 1), 50) / 100)
        faults.append(
            f"ESS is below {limits.ess} for {scarce} of {len(table)} (worst: {ess.idxmin()}, {ess.min():.0f}), so "
            f"estimates are imprecise. Extend the fit to draws = {needed}, or set target_ess = {limits.ess}{switch}."
        )
    return faults
