"""Cut a table into random folds, groups or future periods, and predict each from a refit without it."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.errors import ConvergenceWarning, InputError, counted, nearest
from mbym_jax.results.held_out import CrossValidation, Fold, Split
from mbym_jax.results.ranking import observed_rows
from mbym_jax.results.result import Result
from mbym_jax.runs.machine.workers import Workers
from mbym_jax.runs.refits import check_fold, problem_of, refits

DEFAULT_FOLDS = 10


class Scheme(NamedTuple):
    """The arguments of ``mb.cross_validate`` that say which rows are left out together."""

    folds: int | None = None
    by: str | None = None
    future: int | None = None
    horizon: int = 1
    seed: int = 1

    def check(self) -> None:
        """Refuse values that make no sense for any table."""
        for key, least in {"folds": 2, "future": 1, "horizon": 1, "seed": 0}.items():
            value = getattr(self, key)
            is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
            if not (is_whole and value >= least) and not (value is None and key in ("folds", "future")):
                raise InputError(f"{key} = {value!r} should be a whole number, at least {least}.")
        if self.by is not None and not isinstance(self.by, str):
            raise InputError(f"by should be the name of a column, not {type(self.by).__name__}.")
        if self.future is not None and (self.folds is not None or self.by is not None):
            raise InputError("future leaves out whole periods, so it does not go with folds or by.")
        if self.future is None and self.horizon != 1:
            raise InputError("horizon says how far ahead the periods of future are predicted, so it needs future.")


def planned(fit: Result, scheme: Scheme) -> Split:
    """Every fault shows here, before any sampling."""
    scheme.check()
    folds = _groups(fit, scheme) if scheme.future is None else _futures(fit, scheme.future, scheme.horizon)
    problem = problem_of(fit)
    for name, fold in folds.items():
        try:
            check_fold(problem, fold)
        except InputError as error:
            raise InputError(f'without "{name}", {error}') from None
    return Split(fit, folds)


def cross_validate(split: Split, workers: Workers, progress: bool) -> CrossValidation:
    """Refit for each fold."""
    fit, made = split.fit, refits(problem_of(split.fit), split.folds, workers, progress)
    scores = pd.concat([refit.scores.assign(fold=name) for name, refit in made.items()]).sort_index()
    rows = scores.index.to_numpy()
    given = fit.grid.labels(fit.grid.cell[rows]) | {"fold": scores.pop("fold"), "observed": fit.dataset.response[rows]}
    pointwise = pd.DataFrame(given, scores.index).join(scores).rename_axis("row")
    folds = pd.DataFrame(
        [
            (len(refit.scores), refit.scores["elpd"].sum(skipna=False), refit.status, refit.reason)
            for refit in made.values()
        ],
        pd.Index(made, name="fold"),
        ["rows", "elpd", "status", "reason"],
    )
    result = CrossValidation(pointwise, folds, split)
    if not result.converged:
        warnings.warn(result.caution, ConvergenceWarning, stacklevel=3)
    return result


def _groups(fit: Result, scheme: Scheme) -> dict[str, Fold]:
    """Each value of ``by``, or random folds of its values or of rows. Neither depends on the order of the table."""
    rows = np.flatnonzero(fit.dataset.informative)
    if scheme.by is None:
        keys = observed_rows(fit, fit.dataset.periods is not None)
        unit, count = np.argsort(keys.sort_values(list(keys), kind="stable").index), len(rows)
        units = f"{counted(count, 'row')} with a response"
    else:
        names, unit = np.unique(_column(fit, scheme.by, rows), return_inverse=True)
        count, units = len(names), f'{counted(len(names), "value")} of "{scheme.by}"'
        if scheme.folds is None:
            return {str(name): Fold(rows[unit == at], rows[unit == at]) for at, name in enumerate(names)}
    folds = scheme.folds or min(DEFAULT_FOLDS, count)
    if folds > count:
        raise InputError(f"folds = {folds} is more than the {units}.")
    fold = (np.random.default_rng(scheme.seed).permutation(count) % folds)[unit]
    return {f"fold {at + 1}": Fold(rows[fold == at], rows[fold == at]) for at in range(folds)}


def _column(fit: Result, name: str, rows: np.ndarray) -> np.ndarray:
    """As text. "area", "outcome" and "time" are those of the results, unless the table has such a column."""
    table, labels = fit.dataset.table, fit.grid.labels(fit.grid.cell[rows])
    if name not in table:
        if name in labels:
            return np.asarray(labels[name], str)
        raise InputError(f'by = "{name}" is not a column of the fit\'s table{nearest(name, [*table, *labels])}.')
    if list(table).count(name) > 1:
        raise InputError(f'the table has several columns named "{name}", so by cannot tell which is meant.')
    values = table[name].iloc[rows].astype("string").fillna("").str.strip().to_numpy(str)
    if (values == "").any():
        raise InputError(
            f'"{name}" is empty in {counted(int((values == "").sum()), "row")} with a response, the first of them in '
            f'area "{np.asarray(labels["area"])[values == ""][0]}". Every such row needs a group.'
        )
    return values


def _futures(fit: Result, future: int, horizon: int) -> dict[str, Fold]:
    """Each of the last periods that have responses, from those that are at least ``horizon`` such periods earlier."""
    periods, rows = fit.dataset.periods, np.flatnonzero(fit.dataset.informative)
    if periods is None:
        raise InputError("future needs periods, and this fit has none. Name their column under time.")
    known, place = np.unique(periods.row[rows], return_inverse=True)
    if future + horizon > len(known):
        raise InputError(
            f"future = {future} with horizon = {horizon} leaves nothing to fit, as the table has responses in "
            f"{counted(len(known), 'period')}."
        )
    return {
        periods.names[known[at]]: Fold(rows[place > at - horizon], rows[place == at])
        for at in range(len(known) - future, len(known))
    }
