"""Whether R-INLA's rows have the fit's responses, exposures and weights."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import counted
from mbym_jax.inla.compare.matching.findings import Finding, mismatch, unchecked
from mbym_jax.models.families import Likelihood
from mbym_jax.results.result import Result

EXPOSURE = "the expected count or number of trials"
USUAL_COLUMNS = {"expected": ("E", "EXP", "expected"), "trials": ("Ntrials", "trials")}


def numbers_of(column: pd.Series) -> np.ndarray:
    """Return the column as numbers, with NaN for any text."""
    return pd.to_numeric(pd.Series(np.asarray(column)), errors="coerce").to_numpy(float)


def column_of(table: pd.DataFrame | None, name: str | None) -> np.ndarray | None:
    """Find a column by its name, or else by the only name that differs in letter case alone."""
    if table is None or name is None:
        return None
    alike = [name] if name in table else [other for other in table if str(other).casefold() == name.casefold()]
    return numbers_of(table[alike[0]]) if len(alike) == 1 else None


def unlike(ours: np.ndarray, theirs: np.ndarray, relative: bool) -> np.ndarray:
    """Mark the rows that differ beyond rounding, which is ``relative`` to each value or else to the values' spread."""
    if relative:
        return ~np.isclose(ours, theirs, rtol=1e-4, atol=1e-9, equal_nan=True)
    return ~np.isclose(ours, theirs, rtol=1e-9, atol=1e-9 + 1e-3 * np.nanstd(ours), equal_nan=True)


def differences(what: str, ours: np.ndarray, theirs: np.ndarray | None, relative: bool) -> Iterator[Finding]:
    """Compare one value for each row. ``theirs`` is None if R-INLA's result does not show it."""
    if theirs is None:
        yield unchecked(what)
    elif (rows := np.flatnonzero(unlike(ours, theirs, relative))).size:
        text = (
            f"Other data: {what} differs in {len(rows):,} of {counted(len(ours), 'row')} "
            f"(row {rows[0] + 1}: {theirs[rows[0]]:.6g} in INLA, {ours[rows[0]]:.6g} in the fit)."
        )
        if not unlike(np.sort(ours), np.sort(theirs), relative).any():
            text += " The same values are in another order: sort both tables alike."
        yield mismatch(text)


def _about_responses(fit: Result, ours: np.ndarray, theirs: np.ndarray | None) -> Iterator[Finding]:
    yield from differences("the response", ours, theirs, relative=bool(fit.family.counts.any()))
    if theirs is not None and (ranges := int((fit.dataset.lower < fit.dataset.upper).sum())):
        yield mismatch(f"Other data: the fit has {counted(ranges, 'suppressed count')}, whose range INLA does not use.")


def _known_numbers(dataset: Dataset, family: Likelihood) -> dict[str, np.ndarray]:
    """List what each row's likelihood takes beside its response. An offset may stand for an expected count."""
    rows = len(dataset.area)
    offset = np.zeros(rows) if dataset.offset is None else dataset.offset
    relative = (family.exposures == "expected")[dataset.outcome]
    return {
        EXPOSURE: dataset.exposure * np.exp(np.where(relative, offset, 0)),
        "the weight": np.ones(rows) if dataset.weights is None else dataset.weights,
        "the known standard error": np.full(rows, np.nan) if dataset.sd is None else dataset.sd,
        "the offset": np.where(relative, 0, offset),
    }


def about_rows(fit: Result, dataset: Dataset, family: Likelihood) -> Iterator[Finding]:
    """Compare the fit's rows with those of a translation, wherever either enters the likelihood."""
    used = fit.dataset.informative | dataset.informative
    yield from _about_responses(fit, np.where(used, fit.dataset.response, 0), np.where(used, dataset.response, 0))
    theirs = _known_numbers(dataset, family)
    for what, ours in _known_numbers(fit.dataset, fit.family).items():
        yield from differences(what, np.where(used, ours, 0), np.where(used, theirs[what], 0), what != "the offset")


def about_table(fit: Result, table: pd.DataFrame | None) -> Iterator[Finding]:
    """Compare the fit's rows with R-INLA's table of data, which does not say what each column was used for."""
    dataset = fit.dataset
    yield from _about_responses(fit, dataset.response, column_of(table, dataset.response_name))
    for what, values in (("offset", dataset.offset), ("weight", dataset.weights), ("known standard error", dataset.sd)):
        if values is not None:
            yield unchecked(f"the {what}")
    if kinds := sorted(set(fit.family.exposures) & set(USUAL_COLUMNS)):
        ours, theirs = np.where(dataset.informative, dataset.exposure, 0), _exposure_in(table, fit, kinds[0])
        yield from differences(EXPOSURE, ours, None if theirs is None else np.where(ours > 0, theirs, 0), relative=True)


def _exposure_in(table: pd.DataFrame | None, fit: Result, kind: str) -> np.ndarray | None:
    """Take the column that the fit names, or else any that has the fit's values, or else one with a usual name."""
    if table is None:
        return None
    dataset, rows = fit.dataset, fit.dataset.informative
    columns = [column_of(table, getattr(fit.settings.data, kind))]
    for values in (numbers_of(column) for _, column in table.items()):
        if not unlike(dataset.exposure[rows], values[rows], relative=True).any():
            columns.append(values)
    if dataset.offset is None:  # or the expected count may be in it
        columns += [column_of(table, name) for name in USUAL_COLUMNS[kind] if name not in dataset.terms]
    return next((column for column in columns if column is not None), None)
