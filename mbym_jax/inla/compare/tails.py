"""A hyperparameter's central 68%, by which it is judged when its mean, its sd or a 95% limit does not pass.

The mean and the sd of a skewed posterior rest on its far tail. The median and half the central range do not, and they
are the mean and the sd of a normal distribution, so the same thresholds serve.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from mbym_jax.inla.compare.agreement import CLOSE, DIFFERS, UNDECIDED, Thresholds, label
from mbym_jax.inla.read.marginals import InlaMarginal
from mbym_jax.results.diagnostics import QUANTILES, ess_of_mean

LEVELS = special.ndtr([-1.0, 0.0, 1.0])
# The slope of the quantile function is taken over this much probability on either side of a level.
REACH = 0.03
# Each column of the table that has a counterpart for the central part.
COLUMNS = {
    "mean_difference": "central_difference",
    "mean_difference_mcse": "central_difference_mcse",
    "sd_ratio": "central_ratio",
    "sd_ratio_mcse": "central_ratio_mcse",
    "ess": "central_ess",
}
# The rules that a row names: its tail is off, the draws do not tell whether it is, or its central part does not pass.
TAIL, UNSURE_TAIL, CENTRE = "tail alone", "tail unknown", "central 68%"


@np.errstate(all="ignore")
def _central_row(draws: np.ndarray, marginal: InlaMarginal) -> list[float]:
    ours, theirs = np.quantile(draws, LEVELS), np.interp(LEVELS, marginal.cdf, marginal.x)
    width = (ours[2] - ours[0]) / 2
    difference, ratio = (theirs[1] - ours[1]) / width, (theirs[2] - theirs[0]) / 2 / width

    # A quantile's error is that of the share of draws below it, times the slope of the quantile function.
    slopes = (np.quantile(draws, LEVELS + REACH) - np.quantile(draws, LEVELS - REACH)) / (2 * REACH)
    low, middle, high = (draws <= ours[:, None, None]) * slopes[:, None, None] / width
    influences = np.stack([middle, (high - low) / 2])
    ess = ess_of_mean(influences)
    median_error, width_error = influences.std(axis=(1, 2)) / np.sqrt(ess)
    return [difference, np.hypot(median_error, difference * width_error), ratio, ratio * width_error, ess.min()]


def measure_centre(draws: Sequence[np.ndarray], marginals: Sequence[InlaMarginal]) -> pd.DataFrame:
    """Measure the gap between the medians, and the ratio of the central ranges. Draws are ``(chain, draw)``."""
    return pd.DataFrame(map(_central_row, draws, marginals), columns=list(COLUMNS.values()))


def central(rows: pd.DataFrame) -> pd.DataFrame:
    """Put the measures of the central part in place of those that the tails reach."""
    swapped = {name: rows[counterpart] for name, counterpart in COLUMNS.items()}
    return rows.assign(**swapped, interval_ratio=np.nan, **{f"{name}_error": np.nan for name in QUANTILES})


def rejudged(rows: pd.DataFrame, limits: Thresholds) -> pd.DataFrame:
    """Judge again, by their centres, the hyperparameters whose ``verdict`` does not pass."""
    centre = central(rows)
    of_centre, failed = label(centre, limits), rows["verdict"].isin([DIFFERS, UNDECIDED])
    differs, excused = rows["verdict"] == DIFFERS, ~np.isin(of_centre, [DIFFERS, UNDECIDED])

    # What is known to differ is not sampled on, unless its centre looks close.
    exactly = centre.assign(mean_difference_mcse=0.0, sd_ratio_mcse=0.0, distance_mcse=0.0)
    of_centre = np.where(differs & (label(exactly, limits) == DIFFERS), DIFFERS, of_centre)
    rule = np.select([excused & differs, excused], [TAIL, UNSURE_TAIL], CENTRE)
    return rows.assign(
        verdict=rows["verdict"].mask(failed, np.where(excused, CLOSE, of_centre)),
        rule=rows["rule"].mask(failed, rule),
        ess=rows["ess"].mask(failed, centre["ess"]),
    )
