"""The levels of each ``f()`` against the draws of the term that a translation made of it."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from mbym_jax.errors import counted
from mbym_jax.graph.graph import as_label
from mbym_jax.inla.compare.matching.findings import Finding, mismatch
from mbym_jax.inla.compare.risks import area_labels, measured
from mbym_jax.inla.translate.translation import NOISE, PairedLevels, Translation
from mbym_jax.results.effects import level_draws
from mbym_jax.results.result import Result

EFFECTS = "random effects"
# A level that the constraints hold at one value varies by rounding alone. In INLA it keeps a little of its variance.
HELD, HELD_IN_INLA = 1e-7, 1e-2


def _has_both_sides(fit: Result, translation: Translation, effect: PairedLevels) -> bool:
    theirs = translation.saved.effects.get(effect.name)
    if theirs is None or effect.variable not in fit.term_names or not 0 < len(effect.rows) == len(effect.position):
        return False
    return effect.rows.max() < len(theirs) and effect.position.max() < fit.posterior[effect.variable][0, 0].size


def paired_effects(fit: Result, translation: Translation) -> list[PairedLevels]:
    """Return each ``f()`` whose levels both sides have."""
    return [effect for effect in translation.effects if _has_both_sides(fit, translation, effect)]


def draws_of_levels(fit: Result, effect: PairedLevels) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from places in ``effect.rows`` to their draws ``(level, chain, draw)``."""
    multiple = effect.multiple(fit.posterior)

    def draws(at: np.ndarray) -> np.ndarray:
        ours = level_draws(fit.posterior[effect.variable], effect.position[at])
        return (ours + effect.shift_of(at)[:, None, None]) * multiple

    return draws


def without_partner(fit: Result, translation: Translation) -> Iterator[Finding]:
    """Find the terms that only one side has, and the levels that only the fit has.

    R-INLA reports nothing of its own noise. A pair of terms with no levels at all is one whose levels are not shown.
    """
    paired = paired_effects(fit, translation)
    unseen = [effect for effect in translation.effects if not len(effect.rows)]
    for term in translation.saved.random_terms:
        if all(effect.name != term.name for effect in paired + unseen):
            yield mismatch(f"Another model: INLA's random term {term} has no partner in the fit.")
    for name in fit.term_names:
        if name == NOISE or any(effect.variable == name for effect in unseen):
            continue
        reached = {at for effect in paired if effect.variable == name for at in effect.position.tolist()}
        if left := fit.posterior[name][0, 0].size - len(reached):
            yield mismatch(f'Another model: INLA has no partner for {counted(left, "level")} of the fit\'s "{name}".')


def left_out(translation: Translation) -> Iterator[str]:
    """Name the levels that only INLA has, beyond those known to have no row. A BYM's second half does not count."""
    for effect in translation.effects:
        size, paired = len(translation.saved.effects.get(effect.name, ())), len(set(effect.rows.tolist()))
        if paired and size not in (0, paired + effect.unread + effect.implied, 2 * (paired + effect.unread)):
            yield f'INLA\'s "{effect.name}" has {size:,} rows, and only {paired:,} have a partner in the fit.'


def level_tables(fit: Result, translation: Translation, by_area: bool) -> list[pd.DataFrame]:
    """Make a table for each ``f()`` that has a partner. Levels have R-INLA's names, unless they go ``by_area``."""
    return [_table(fit, translation, effect, by_area) for effect in paired_effects(fit, translation)]


def _table(fit: Result, translation: Translation, effect: PairedLevels, by_area: bool) -> pd.DataFrame:
    whole, marginals = translation.saved.effects[effect.name], translation.saved.effect_marginals.get(effect.name, [])
    summary = whole.iloc[effect.rows]
    densities = [marginals[at] for at in effect.rows] if len(marginals) == len(whole) else []
    table = measured(fit, np.arange(len(summary)), draws_of_levels(fit, effect), summary, densities)
    has_ids = "ID" in summary and summary["ID"].is_unique
    levels = map(as_label, summary["ID"]) if has_ids else (f"row {row + 1}" for row in effect.rows)
    names = [f"{effect.name}[{level}]" for level in levels]
    table = table.assign(group=EFFECTS, kind="level", term=effect.name, quantity=names)
    if by_area:
        area, outcome = np.divmod(effect.position, len(fit.dataset.outcomes))
        table = table.assign(group="effect", **area_labels(fit, "effect", area, outcome))
    spread = table["mcmc_sd"].max()
    in_inla = abs(table["inla_mean"] - table["mcmc_mean"]) + table["inla_sd"]
    held = (table["mcmc_sd"] <= HELD * spread) & (in_inla <= HELD_IN_INLA * spread)
    return table[~held]
