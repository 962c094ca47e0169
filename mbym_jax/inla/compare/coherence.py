"""Whether INLA's result agrees with itself. Each quantity is compared in one form, and people may read another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from mbym_jax.errors import first_few
from mbym_jax.inla.read.marginals import InlaMarginal
from mbym_jax.inla.read.names import LOG, LOGIT, PLAIN, number_of, split
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.translation import Hyperparameter
from mbym_jax.results.diagnostics import QUANTILES

# In sds, and in the log of the sd.
SLACK = 0.3


def broken_quantiles(table: pd.DataFrame, what: str) -> Iterator[str]:
    """Name the quantiles that are out of order, or missing in some rows alone."""
    given = table[list(QUANTILES)].dropna(axis=1, how="all").to_numpy()
    broken = ~np.isfinite(given).all(axis=1) | (np.diff(given, axis=1) < 0).any(axis=1)
    if broken.any():
        yield f"In INLA's {what}, the quantiles of {first_few(table.index[broken], 3)} are missing or out of order."


def _at_odds(row: pd.Series, density: np.ndarray) -> bool:
    marginal = InlaMarginal.of(row, density)
    points = np.interp((np.arange(1000) + 0.5) / 1000, marginal.cdf, marginal.x)
    located = np.array([points.mean(), *np.interp(list(QUANTILES.values()), marginal.cdf, marginal.x)])
    moved = abs(located - row[["mean", *QUANTILES]].to_numpy(float)) > SLACK * row["sd"]
    return moved.any() or not np.exp(-SLACK) * row["sd"] <= points.std() <= np.exp(SLACK) * row["sd"]


def _is_impossible(row: pd.Series) -> bool:
    """Tell whether no distribution has this mean, sd and quantiles, by Cantelli's inequality."""
    levels = np.array(list(QUANTILES.values()))
    z = (row[list(QUANTILES)].to_numpy(float) - row["mean"]) / max(row["sd"], 1e-300)
    return bool(((z > np.sqrt(levels / (1 - levels)) + SLACK) | (z < -np.sqrt((1 - levels) / levels) - SLACK)).any())


def contradicted(table: pd.DataFrame, densities: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Name the rows whose summary is not that of their marginal or, without one, that of any distribution."""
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


def _transform_by_names(name: str, reported_name: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """A share's internal name adds "logit" or "intern", and that of a number above 0 adds "log"."""
    (inner, owner), (label, term) = split(name), split(reported_name)
    transforms = {f"log {label}": LOG.value, f"logit {label}": LOGIT.value, f"{label}-intern": LOGIT.value}
    if number_of(label):
        transforms[label] = PLAIN.value
    return transforms.get(inner) if owner == term else None


def about_user_scale(saved: SavedFit, known: Sequence[Hyperparameter]) -> Iterator[str]:
    """Check the medians of ``summary.hyperpar`` against the internal ones that they are transforms of.

    A translation gives the two names and the transform of the ``known`` hyperparameters.
    """
    if saved.theta is None or saved.medians is None:
        return
    if len(saved.medians) != len(saved.theta):
        yield "INLA's result contradicts itself: its two summaries of hyperparameters differ in length."
        return
    once = [entry for entry in known if saved.theta_names.count(entry.name) == 1]
    given = {(entry.name, entry.reported_name): entry.reported for entry in once}
    for (reported_name, median), (name, row) in product(saved.medians.items(), saved.theta.iterrows()):
        if transform := given.get((name, reported_name)) or _transform_by_names(str(name), str(reported_name)):
            low, high = transform(row["q50"] + SLACK * row["sd"] * np.array([-1.0, 1.0]))
            if not low <= median <= high:
                yield f'INLA\'s result contradicts itself: "{reported_name}" does not follow from "{name}".'


def repeated_priors(
    inla: Mapping[str, np.ndarray],
    prior: Mapping[str, np.ndarray],
    mcmc: Mapping[str, np.ndarray],
    index_in_doubt: bool,
) -> Iterator[str]:
    """Name the hyperparameters whose quartiles in INLA are those of their prior."""

    def like_prior(draws: np.ndarray, name: str) -> bool:
        after, before = (np.quantile(values, [0.25, 0.5, 0.75]) for values in (draws, prior[name]))
        width = before[2] - before[0]
        return abs(after[1] - before[1]) < 0.3 * width and after[2] - after[0] > 0.7 * width

    repeated = [name for name in inla if name in prior and like_prior(inla[name], name)]
    if missed := [name for name in repeated if not like_prior(mcmc[name], name)]:
        hint = " The data may not be reaching INLA's effect, so check its index." if index_in_doubt else ""
        yield f"INLA's posterior of {first_few(missed)} merely repeats the prior, and the fit's does not.{hint}"
    if both := [name for name in repeated if name not in missed]:
        yield f"The data say little about {first_few(both)}: in both fits, the posterior is near the prior."
