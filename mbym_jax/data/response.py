"""Responses, suppressed counts and exposures."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.data.table import Table
from mbym_jax.errors import InputError, notice
from mbym_jax.graph.graph import as_label

MAX_RANGE = 1000


class Response(NamedTuple):
    """The range each response lies in: one value if it is known, and NaN if it is missing."""

    lower: np.ndarray
    upper: np.ndarray


def read_measurements(table: Table, column: str) -> Response:
    """A column of real numbers."""
    values = table.numbers(column)
    return Response(values, values.copy())


def read_counts(table: Table, column: str, suppressed: Mapping[str, Sequence[int]] | None) -> Response:
    """A column of counts, in which ``<5``, ``1-9`` and the markers of ``suppressed`` stand for ranges."""
    declared = _declared_ranges(suppressed or {})
    lower, unread = table.parse(column)
    upper = lower.copy()
    texts = table.texts(column)
    for text in dict.fromkeys([*texts[unread], *declared]):
        if bounds := declared.get(text) or _written_range(text):
            rows = texts == text
            lower[rows], upper[rows], unread[rows] = *bounds, False
            if text not in declared and bounds[0] == 0 and text[0] in "<\u2264" and (texts == "0").any():
                notice(
                    f'{table.source}: "{text}" was read as 0 to {bounds[1]}, but the column also shows zeros. If '
                    f'zeros are never suppressed, set suppressed = {{ "{text}" = [1, {bounds[1]}] }}.'
                )
    marker = texts[np.argmax(unread)]
    table.refuse(
        unread,
        column,
        f'is not a count. If it marks a suppressed one, declare its range: suppressed = {{ "{marker}" = [1, 4] }}.',
    )
    table.refuse(np.isinf(upper), column, "is infinite, so it is not a count.")
    table.refuse(lower < 0, column, "is negative, so it is not a count.")
    table.refuse(lower % 1 > 0, column, "is not a whole number, so it is not a count.")
    table.refuse(upper - lower > MAX_RANGE, column, f"spans more than {MAX_RANGE} counts, which is the limit.")
    return Response(lower, upper)


def _written_range(text: str) -> tuple[int, int] | None:
    if below := re.fullmatch(r"(<=|\u2264|<)\s*(\d{1,9})", text):
        bounds = 0, int(below[2]) - (below[1] == "<")
    elif between := re.fullmatch(r"(\d{1,9})\s*[-\u2013]\s*(\d{1,9})", text):
        bounds = int(between[1]), int(between[2])
    else:
        return None
    return bounds if bounds[0] <= bounds[1] else None


def _declared_ranges(suppressed: Mapping[str, Sequence[int]]) -> dict[str, tuple[int, int]]:
    ranges = {}
    for marker, bounds in suppressed.items():
        whole = isinstance(bounds, list | tuple) and all(type(bound) is int for bound in bounds)
        if not (whole and len(bounds) == 2 and 0 <= bounds[0] <= bounds[1]):
            raise InputError(f'suppressed: "{marker}" needs its lowest and highest count, as in [1, 4], not {bounds}.')
        ranges[as_label(marker)] = (bounds[0], bounds[1])
    return ranges


def read_exposure(table: Table, column: str, response: Response) -> np.ndarray:
    """Expected counts, populations or trials. They may be missing only where the response is."""
    values = table.numbers(column)
    table.refuse(np.isnan(values) & ~np.isnan(response.lower), column, "is missing, but the row has a count.")
    table.refuse(values < 0, column, "is negative.")
    table.refuse((values == 0) & (response.lower > 0), column, "allows no cases, but the row's count is positive.")
    return values


def read_trials(table: Table, column: str, response: Response, response_column: str) -> np.ndarray:
    """Binomial trials."""
    trials = read_exposure(table, column, response)
    table.refuse(trials % 1 > 0, column, "is not a whole number of trials.")
    table.refuse(response.lower > trials, response_column, f'is above the number of trials in "{column}".')
    return trials


def standardise(table: Table, population: str, response: Response, groups: Sequence[np.ndarray]) -> np.ndarray:
    """Expected counts: each row's population times the overall rate of its outcome and stratum.

    Rates come from the rows that have a count. A suppressed count stands at the middle of its range.
    """
    people = read_exposure(table, population, response)
    group = pd.MultiIndex.from_arrays(groups).factorize()[0]
    counted = ~np.isnan(response.lower)
    cases = np.bincount(group, np.where(counted & (people > 0), (response.lower + response.upper) / 2, 0))
    at_risk = np.bincount(group, np.where(counted, people, 0))
    if ((response.lower < response.upper) & (people > 0)).any():
        notice("Expected counts use overall rates in which each suppressed count stands at the middle of its range.")
    return people * np.divide(cases, at_risk, out=np.full(len(cases), np.nan), where=at_risk > 0)[group]
