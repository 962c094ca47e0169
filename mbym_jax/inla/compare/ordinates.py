"""R-INLA's conditional predictive ordinates and PIT, beside those of the fit. They enter no verdict."""

import numpy as np
import pandas as pd

from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.results.result import Result

# A row differs beyond these, which are several times the Monte Carlo errors.
LOG_CPO_GAP, PIT_GAP = 0.2, 0.05
# INLA's are far off if this share of the rows differ, or their sum does by as much as decides between models.
FAR_SHARE = 0.05
# A verdict can take far more draws than the ordinates need, and each costs an integral for every row. So they take
# about this many values in all, and at least this many draws.
VALUES, LEAST_DRAWS = 1_000_000, 1000
COLUMNS = ["log_cpo_mcmc", "log_cpo_inla", "pit_mcmc", "pit_inla", "failure", "reliable", "differs"]


def ordinates(fit: Result, saved: SavedFit) -> pd.DataFrame:
    """Return the ``COLUMNS`` in each row that both have. ``failure`` is INLA's flag, and ``reliable`` our own."""
    theirs = saved.pointwise
    if theirs is None or len(theirs) != len(fit.dataset.area):
        return pd.DataFrame(columns=["row", "area", "outcome", *COLUMNS])
    criteria = fit.with_about(max(VALUES // len(theirs), LEAST_DRAWS)).criteria
    ours = criteria.pointwise
    ours = ours[theirs["cpo"].iloc[ours.index].notna().to_numpy()]
    theirs = theirs.iloc[ours.index].set_axis(ours.index)
    with np.errstate(all="ignore"):
        log_cpo = np.log(theirs["cpo"].clip(lower=0))
    reliable = ours["pareto_k"] <= criteria.k_limit
    apart = (abs(log_cpo - ours["elpd_loo"]) > LOG_CPO_GAP) | (abs(theirs["pit"] - ours["pit"]) > PIT_GAP)
    found = ours["elpd_loo"], log_cpo, ours["pit"], theirs["pit"], theirs["failure"], reliable, reliable & apart
    columns = fit.grid.labels(fit.grid.cell[ours.index]) | dict(zip(COLUMNS, found, strict=True))
    return pd.DataFrame(columns, ours.index).reset_index()


def criterion_gap(rows: int) -> float:
    """Return a gap in deviance that could decide between models. It grows with the rows, as Monte Carlo error does."""
    return max(5.0, 0.1 * rows**0.5)


def far_off(table: pd.DataFrame) -> bool:
    """Tell whether INLA's ``ordinates`` should not be used, going by the rows in which ours are reliable."""
    if table.empty or not table["reliable"].any():
        return False
    rows = table[table["reliable"]]
    gap = 2 * abs(rows["log_cpo_inla"].sum() - rows["log_cpo_mcmc"].sum())
    return bool(rows["differs"].mean() >= FAR_SHARE or gap > criterion_gap(len(rows)))
