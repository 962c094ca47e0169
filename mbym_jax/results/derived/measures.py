"""What can be asked of a group of rows. Each measure is a weighted sum of the rows' draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.groups import Groups, Standard
from mbym_jax.data.response import Response, read_exposure
from mbym_jax.errors import InputError, check_choice, counted, notice
from mbym_jax.results.derived.rows import Rows

MEASURES = ("risk", "count", "mean_count", "rate", "standardised_rate")
PER = 100_000


class Measure(NamedTuple):
    """``weights @ of_rows(rows)``.

    Attributes
    ----------
    weights : sparse (group, row)
        A group that is not ``known`` has none.
    raw : (group,)
        The same sum of the observed responses.
    """

    rows: Rows
    of_rows: Callable[[np.ndarray], np.ndarray]
    weights: sparse.csr_array
    known: np.ndarray
    raw: np.ndarray

    def draws(self, groups: np.ndarray) -> np.ndarray:
        """``(group, sample)``. However many rows a group has, one block of them is held at a time."""
        weights, fit = sparse.csc_array(self.weights[groups]), self.rows.fit
        total = np.zeros((len(groups), int(np.prod(fit.sample_shape))))
        for rows in fit.blocks(np.flatnonzero(np.diff(weights.indptr))):
            own = sparse.csr_array(weights[:, rows])
            reached = np.flatnonzero(np.diff(own.indptr))
            total[reached] += own[reached] @ self.of_rows(rows)
        total[~self.known[groups]] = np.nan
        return total


def read_people(rows: Rows, column: str) -> np.ndarray:
    """Each row's population, or NaN."""
    unknown = np.full(len(rows.table), np.nan)
    people = read_exposure(rows.table, column, Response(unknown, unknown))
    rows.table.refuse((people == 0) & (rows.exposure > 0), column, "is no population for a row that expects cases.")
    return people


@np.errstate(divide="ignore", invalid="ignore")
def measure_of(name: str, rows: Rows, groups: Groups, people: np.ndarray | None, standard: Standard | None) -> Measure:
    """Where what a measure needs is unknown, its group is left empty, and a notice says why."""
    check_choice("measure", name, MEASURES)
    data, family, group = rows.dataset, rows.fit.family, groups.row
    counts, response, exposure = family.counts[data.outcome], data.response, rows.exposure

    def total(values: np.ndarray, by: np.ndarray = group) -> np.ndarray:
        return np.bincount(by, values)[by]

    size, needs = total(np.ones(len(group))), "expected counts or trials"
    if name == "risk":
        of_rows, response = rows.risk, np.where(exposure > 0, response / exposure, np.nan)
        weights = np.where((size == 1) | (total(exposure) == 0), 1 / size, exposure / total(exposure))
    elif name in ("count", "mean_count"):
        of_rows = rows.response if name == "count" else rows.mean
        given = family.known(data) if name == "count" else exposure
        needs = "expected counts, trials or standard errors" if data.sd is not None else needs
        weights = np.where(np.isnan(given), np.nan, np.where(counts, 1, 1 / size))
    else:
        people = _people(rows, people, counts)
        of_rows, needs = rows.mean, "counts with a population above 0"
        weights = PER / total(people)
        if name == "standardised_rate":
            if standard is None:
                raise InputError("a standardised rate needs standard: a table of the strata and their people.")
            cell = np.unique(group * len(standard.people) + standard.row, return_inverse=True)[1]
            # An outcome is standardised over the strata that it has anywhere, as a cancer of one sex is.
            has = np.zeros((len(data.outcomes), len(standard.people)))
            has[data.outcome, standard.row] = 1
            share = standard.people[standard.row] / (has @ standard.people)[data.outcome]
            whole = np.isclose(total(share / total(np.ones(len(group)), cell)), 1, rtol=1e-9)
            weights = np.where(whole, np.where(share == 0, 0, PER * share / total(people, cell)), np.nan)
            needs += " in every stratum"
        weights = np.where(counts & ~np.isnan(exposure), weights, np.nan)

    known = np.bincount(group, ~np.isfinite(weights)) == 0
    if not known.all():
        empty = f"{counted(int((~known).sum()), 'row')} of {len(known):,}"
        notice(f"The {name.replace('_', ' ')} is left empty in {empty}, for which {rows.table.source} lacks {needs}.")
    used = np.flatnonzero(known[group] & (weights != 0))
    matrix = sparse.csr_array((weights[used], (group[used], used)), (len(known), len(group)))
    return Measure(rows, of_rows, matrix, known, np.where(known, matrix @ response, np.nan))


def _people(rows: Rows, people: np.ndarray | None, counts: np.ndarray) -> np.ndarray:
    """Without a column of the user's choice: the fit's ``population``, or the trials."""
    if not counts.any():
        raise InputError('a rate needs counts, and this family models measurements. Their mean is the measure "risk".')
    if people is not None:
        return people
    column, has_trials = rows.fit.settings.data.population, rows.fit.family.exposures[rows.dataset.outcome] == "trials"
    if column is None and not has_trials.any():
        raise InputError(
            "a rate needs the people at risk, and this fit has only expected counts. Name their column as population."
        )
    others = np.nan if column is None or has_trials.all() else read_people(rows, column)
    return np.where(has_trials, rows.exposure, others)
