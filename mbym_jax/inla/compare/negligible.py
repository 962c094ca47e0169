"""Terms, and parts of a BYM, that are too small to matter to any risk.

A term's size is the mean square of what it adds to a row's linear predictor, over the posterior variance of that
predictor, averaged over the rows that it reaches. Its sd alone would not do: an unscaled walk or a slope with an sd of
0.01 can carry a large trend.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.data.term_rows import EFFECT
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.inla.compare.modes import MATTERS
from mbym_jax.inla.translate.translation import PairedLevels
from mbym_jax.models.terms.term import Term
from mbym_jax.results.draws import variables_of
from mbym_jax.results.result import Result

# The size is averaged over at most this many rows, taken at random.
ROWS = 300
PARTS = {"sigma_u": "the spatial part", "sigma_v": "the unstructured part"}


class SizedPart(NamedTuple):
    """A term or a part of one.

    Attributes
    ----------
    size : (chain, draw)
        Its size in each draw.
    rows
        Those of the comparison's table that are its hyperparameters or its levels.
    """

    name: str
    size: np.ndarray
    rows: pd.DataFrame


class Negligible(NamedTuple):
    """Such a piece, with the root of its size by each method, which is in posterior sds of the linear predictor."""

    name: str
    mcmc: float
    inla: float
    rows: pd.Index


def _owner(fit: Result, variable: str) -> str | None:
    """Return the term that has this hyperparameter. One term's name may start with another's."""
    if variable.removeprefix("log ") in fit.family.parameter_names:
        return None
    named = [term for term in fit.term_names if variable.removeprefix("log ").startswith(f"{term}_")]
    return max(named, key=len, default=EFFECT)


def _variables(rows: pd.DataFrame) -> pd.Series:
    return rows["quantity"].str.replace(r"\[.*", "", regex=True)


def _sizes(fit: Result, term: str) -> tuple[np.ndarray, float]:
    """Return the term's size in each draw, and that of an effect with a mean square of 1 in its place."""
    reach, variables = fit.points.reaches[term], variables_of(fit.posterior)
    slope = np.ones(len(fit.dataset.area)) if reach.slope is None else reach.slope
    rows = np.flatnonzero(fit.dataset.informative & (slope != 0))
    if not len(rows):
        return np.full(fit.sample_shape, np.inf), np.inf
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:ROWS])
    alone = fit.points._replace(reaches={term: reach})

    size, unit = np.zeros(fit.sample_shape), 0.0
    for block in fit.blocks(rows):
        variance = fit.row_predictor(block).var(axis=(1, 2))
        weights = np.divide(1 / len(rows), variance, out=np.zeros(len(block)), where=variance > 0)
        size += np.tensordot(weights, np.square(alone.effect(variables, block)), 1)
        unit += weights @ np.square(slope[block])
    return size, unit


def _parts(fit: Result, term: Term, title: str, unit: float, hyperparameters: pd.DataFrame) -> Iterator[SizedPart]:
    """The draws hold only the sum of a BYM's parts, so each has the size that its sd gives it."""
    if not all(term.key(scale) in fit.posterior for scale in PARTS):
        return
    if term.second is not None or term.loadings is not None or not (term.has_parts and term.projection.is_one_each):
        return
    spatial = 1.0 if term.structure.options["scale"] else term.structure.graph.marginal_variances.mean()
    for scale, variance in {"sigma_u": spatial, "sigma_v": 1.0}.items():
        sd = fit.posterior[term.key(scale)].values.reshape(*fit.sample_shape, -1).max(axis=-1)
        rows = hyperparameters[_variables(hyperparameters) == term.key(scale)]
        yield SizedPart(f"{PARTS[scale]} of {title}", unit * variance * np.square(sd), rows)


def _size_in_inla(piece: SizedPart) -> float:
    """Scale our size by the largest ratio of INLA's mean square to ours, over the levels and each sd."""
    rows = piece.rows
    theirs, ours = (np.square(rows[f"{side}_mean"]) + np.square(rows[f"{side}_sd"]) for side in ("inla", "mcmc"))
    is_level = rows["kind"] != "hyperparameter"
    ratios = list((theirs / ours)[~is_level & _variables(rows).str.contains(r"sigma(?:_u|_v)?$")])
    if is_level.any():
        ratios.append(theirs[is_level].sum() / ours[is_level].sum())
    return float(piece.size.mean() * max(ratios, default=np.inf))


def _if_negligible(piece: SizedPart, labels: np.ndarray, limits: Thresholds) -> list[Negligible]:
    modes = [labels == number for number in np.unique(labels)]
    sizes = [piece.size.mean(), *(piece.size[mode].mean() for mode in modes if mode.mean() >= MATTERS)]
    if max(sizes) <= limits.negligible_size and (theirs := _size_in_inla(piece)) <= limits.negligible_size:
        return [Negligible(piece.name, float(np.sqrt(sizes[0])), float(np.sqrt(theirs)), piece.rows.index)]
    return []


def negligible_terms(
    fit: Result, table: pd.DataFrame, effects: Sequence[PairedLevels], labels: np.ndarray, limits: Thresholds
) -> list[Negligible]:
    """Find the terms whose size is within the limit by INLA and by MCMC, and also within each mode that matters.

    Parameters
    ----------
    labels : (chain, draw)
        The mode of each draw.
    """
    hyperparameters, found = table[table["kind"] == "hyperparameter"], []
    owners = _variables(hyperparameters).map(lambda variable: _owner(fit, variable))
    for term in fit.model.terms:
        if not (names := [effect.name for effect in effects if effect.variable == term.name]):
            continue
        is_level = table["term"].isin(names)
        title, of_term = f"f({names[0]})", hyperparameters[owners == term.name]
        size, unit = _sizes(fit, term.name)
        if whole := _if_negligible(SizedPart(title, size, pd.concat([of_term, table[is_level]])), labels, limits):
            found += whole
        else:
            for part in _parts(fit, term, title, unit, of_term):
                found += _if_negligible(part, labels, limits)
    return found
