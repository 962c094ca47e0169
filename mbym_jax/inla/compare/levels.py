"""The levels of each ``f()`` against the draws of the term that a translation made of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mbym_jax.errors import counted
from mbym_jax.graph.graph import as_label
from mbym_jax.inla.compare.findings import Finding, mismatch
from mbym_jax.inla.compare.pairing import random_terms
from mbym_jax.inla.compare.risks import measured
from mbym_jax.inla.translate.translation import NOISE, Effect, Translation
from mbym_jax.results.effects import level_draws
from mbym_jax.results.result import Result

# A level that the constraints hold at 0 varies by rounding alone. In INLA it keeps a little of its variance.
HELD, HELD_IN_INLA = 1e-7, 1e-2


def _has_both_sides(fit: Result, translation: Translation, effect: Effect) -> bool:
    theirs = translation.saved.effects.get(effect.name)
    if theirs is None or effect.variable not in fit.term_names or not 0 < len(effect.rows) == len(effect.position):
        return False
    return effect.rows.max() < len(theirs) and effect.position.max() < fit.posterior[effect.variable][0, 0].size


def without_partner(fit: Result, translation: Translation) -> Iterator[Finding]:
    """Terms that only one side has, and levels that only the fit has. R-INLA reports nothing of its own noise."""
    saved = translation.saved
    paired = [effect for effect in translation.effects if _has_both_sides(fit, translation, effect)]
    for term in random_terms(saved):
        if all(effect.name != term.name for effect in paired):
            yield mismatch(f'Another model: INLA\'s random term "{term.name}" has no partner in the fit.')
    for name in (name for name in fit.term_names if name != NOISE):
        reached = {at for effect in paired if effect.variable == name for at in effect.position.tolist()}
        if left := fit.posterior[name][0, 0].size - len(reached):
            yield mismatch(f'Another model: INLA has no partner for {counted(left, "level")} of the fit\'s "{name}".')


def left_out(translation: Translation) -> Iterator[str]:
    """Levels that only INLA has, beyond those known to have no row. The second half of a BYM does not count."""
    for effect in translation.effects:
        size, paired = len(translation.saved.effects.get(effect.name, ())), len(set(effect.rows.tolist()))
        if size not in (0, paired + effect.unread, 2 * (paired + effect.unread)):
            yield f'INLA\'s "{effect.name}" has {size:,} rows, and only {paired:,} have a partner in the fit.'


def level_tables(fit: Result, translation: Translation) -> list[pd.DataFrame]:
    """A table for each ``f()`` that has a partner, under R-INLA's names."""
    return [_table(fit, translation, own) for own in translation.effects if _has_both_sides(fit, translation, own)]


def _table(fit: Result, translation: Translation, effect: Effect) -> pd.DataFrame:
    whole, marginals = translation.saved.effects[effect.name], translation.saved.effect_marginals.get(effect.name, [])
    summary = whole.iloc[effect.rows]
    densities = [marginals[at] for at in effect.rows] if len(marginals) == len(whole) else []
    loading = np.full(fit.sample_shape, effect.factor)
    if effect.loading is not None:
        variable, index = effect.loading
        loading = np.moveaxis(fit.posterior[variable].values, (0, 1), (-2, -1))[index]

    def draws(at: np.ndarray) -> np.ndarray:
        return level_draws(fit.posterior[effect.variable], effect.position[at]) * loading

    table = measured(fit, np.arange(len(summary)), draws, summary, densities)
    has_ids = "ID" in summary and summary["ID"].is_unique
    levels = map(as_label, summary["ID"]) if has_ids else (f"row {row + 1}" for row in effect.rows)
    table = table.assign(kind="level", term=effect.name, quantity=[f"{effect.name}[{level}]" for level in levels])
    spread = table["mcmc_sd"].max()
    held = (table["mcmc_sd"] <= HELD * spread) & (abs(table["inla_mean"]) + table["inla_sd"] <= HELD_IN_INLA * spread)
    return table[~held]
