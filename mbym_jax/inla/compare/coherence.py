"""Whether INLA's result agrees with itself. Each quantity is compared in one form, and people may read another."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from mbym_jax.errors import first_few
from mbym_jax.inla.read.marginals import Marginal
from mbym_jax.inla.read.names import FAMILY_SLOTS, LOGIT, MODELS, number_of, split
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.translation import Hyperparameter

LEVELS = {"q025": 0.025, "q50": 0.5, "q975": 0.975}
# In sds, and in the log of the sd.
SLACK = 0.3


def broken_quantiles(table: pd.DataFrame, what: str) -> Iterator[str]:
    """Quantiles that are out of order, or missing in some rows alone."""
    given = table[list(LEVELS)].dropna(axis=1, how="all").to_numpy()
    broken = ~np.isfinite(given).all(axis=1) | (np.diff(given, axis=1) < 0).any(axis=1)
    if broken.any():
        yield f"In INLA's {what}, the quantiles of {first_few(table.index[broken], 3)} are missing or out of order."


def _at_odds(row: pd.Series, density: np.ndarray) -> bool:
    marginal = Marginal.of(row, density)
    points = np.interp((np.arange(1000) + 0.5) / 1000, marginal.cdf, marginal.x)
    own = np.array([points.mean(), *np.interp(list(LEVELS.values()), marginal.cdf, marginal.x)])
    moved = abs(own - row[["mean", *LEVELS]].to_numpy(float)) > SLACK * row["sd"]
    return moved.any() or not np.exp(-SLACK) * row["sd"] <= points.std() <= np.exp(SLACK) * row["sd"]


def _is_impossible(row: pd.Series) -> bool:
    """Whether no distribution has this mean, sd and quantiles, by Cantelli's inequality."""
    levels = np.array(list(LEVELS.values()))
    z = (row[list(LEVELS)].to_numpy(float) - row["mean"]) / max(row["sd"], 1e-300)
    return bool(((z > np.sqrt(levels / (1 - levels)) + SLACK) | (z < -np.sqrt((1 - levels) / levels) - SLACK)).any())


def contradicted(table: pd.DataFrame, densities: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Rows whose mean, sd and quantiles are not those of their marginal, or without one of any distribution."""
    at_odds, impossible = [], []
    for name, row in table.iterrows():
        if (density := densities.get(str(name))) is not None:
            if _at_odds(row, density):
                at_odds.append(name)
        elif _is_impossible(row):
            impossible.append(name)
    if at_odds:
        yield f"INLA's result contradicts itself: the summary and the marginal of {first_few(at_odds)} disagree."
    if impossible:
        yield f"INLA's result contradicts itself: the quantiles of {first_few(impossible)} do not fit the mean and sd."


def about_user_scale(saved: SavedFit) -> Iterator[str]:
    """The medians of ``summary.hyperpar``, against the internal ones that they are transforms of."""
    if saved.theta is None or saved.medians is None:
        return
    if len(saved.medians) != len(saved.theta):
        yield "INLA's result contradicts itself: its two summaries of hyperparameters differ in length."
        return
    slots = [*FAMILY_SLOTS.values(), *(slot for model in MODELS.values() for slot in model.slots)]
    scales = {slot.label: LOGIT.theta if slot.scale is LOGIT else np.log for slot in slots}
    scales.pop("beta_intern")  # a copy's has another scale than generic1's
    for name, median in saved.medians.items():
        # The internal names add "log", "logit" or "intern", and nothing else.
        label, term = split(str(name))
        for other, row in saved.theta.iterrows():
            inner, owner = split(str(other))
            if owner == term and (inner in (f"log {label}", f"logit {label}", f"{label}-intern") or inner == label):
                with np.errstate(all="ignore"):
                    theta = median if number_of(inner) or inner not in scales else scales[inner](median)
                if (inner in scales or number_of(inner)) and not abs(theta - row["q50"]) <= SLACK * row["sd"]:
                    yield f'INLA\'s result contradicts itself: "{name}" does not follow from "{other}".'


def about_reported(saved: SavedFit, known: Sequence[Hyperparameter]) -> Iterator[str]:
    """The same for hyperparameters whose two names and transform a translation gives."""
    if saved.theta is None or saved.medians is None:
        return
    for own in known:
        if list(saved.theta.index).count(own.name) == list(saved.medians.index).count(own.reported_name) == 1:
            middle, sd = saved.theta.loc[own.name, ["q50", "sd"]]
            low, high = own.reported(middle + SLACK * sd * np.array([-1.0, 1.0]))
            if not low <= saved.medians[own.reported_name] <= high:
                yield f'INLA\'s result contradicts itself: "{own.reported_name}" does not follow from "{own.name}".'
