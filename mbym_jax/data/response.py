"""Responses, suppressed counts and exposures."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Exposure
from mbym_jax.data.tables.numerals import readings
from mbym_jax.data.tables.table import MISSING, Table
from mbym_jax.errors import InputError, counted, first_few, nearest, notice
from mbym_jax.graph.graph import as_label

MAX_RANGE = 1000
# A standard error this small, beside its response or the others, is a 0 that was rounded in double precision. Up to the
# second figure it may have been rounded in single precision, or else it is meant.
ROUNDING_NOISE, SINGLE_PRECISION = 1e-12, 1e-6
_MEANINGS = (
    (r"[-\u2013\u2014]", "often means zero, as in TabNet, and sometimes a hidden or unknown count"),
    (r":( ?[a-z]+)?", "often means not available, as at Eurostat"),
    (r"\.+|\u2026|\[x\]|n\.?[ad]\.?|missing|not available", "often means not available"),
    (r"suppressed", "means a hidden count, which in CDC WONDER's deaths is one under 10"),
    (r"\*+|[xcs]|\[c\]|\([ds]\)|np", "often means a hidden count, with limits that differ between publishers"),
)


class Response(NamedTuple):
    """The range each response lies in: one value if it is known, and NaN if it is missing."""

    lower: np.ndarray
    upper: np.ndarray


# From the responses, the exposures and the columns of some rows, to those that are at fault, each with the reason.
Faults: TypeAlias = Callable[[Response, np.ndarray, Mapping[str, np.ndarray]], Iterable[tuple[np.ndarray, str]]]


class ResponseKind(NamedTuple):
    """What a family asks of the table.

    Attributes
    ----------
    bounds
        A measurement lies strictly between them.
    least_positive
        No count lies between 0 and this.
    columns, faults
        The other columns that a user's family reads, and its check of the rows. A built-in family has neither.
    """

    family: str
    exposure: Exposure
    bounds: tuple[float, float] = (-np.inf, np.inf)
    least_positive: float = 0.0
    takes_sd: bool = False
    columns: tuple[str, ...] = ()
    faults: Faults | None = None

    @property
    def exposure_keys(self) -> tuple[str, ...]:
        """The settings that can name its column of exposures."""
        if self.exposure == "trials":
            return ("trials",)
        if self.exposure != "none":
            return "expected", "population"
        return () if self.faults is None else ("expected",)


# One kind for all outcomes, or each outcome's own.
Responses: TypeAlias = ResponseKind | Mapping[str, ResponseKind]


def for_each_outcome(kinds: Responses, outcomes: Sequence[str]) -> list[ResponseKind]:
    """The kinds in the order of ``outcomes``."""
    if isinstance(kinds, ResponseKind):
        return [kinds] * len(outcomes)
    for name in kinds:
        if name not in outcomes:
            raise InputError(
                f'family names "{name}"{nearest(name, outcomes)}, but the outcomes are {first_few(outcomes, 10)}.'
            )
    if absent := [name for name in outcomes if name not in kinds]:
        raise InputError(f"family has no entry for the outcome {first_few(absent)}. Give each outcome its family.")
    return [kinds[name] for name in outcomes]


def all_counts(kinds: Responses) -> bool:
    """Whether every outcome's responses are counts."""
    return all(kind.exposure != "none" for kind in ([kinds] if isinstance(kinds, ResponseKind) else kinds.values()))


def read_measurements(table: Table, column: str, kind: ResponseKind, needed: bool = True) -> Response:
    """A column of real numbers. Those that are not ``needed`` only mark the rows that have a response."""
    _tell_unused_markers(table, column, {})
    values, (low, high) = table.numbers(column), kind.bounds
    outside = (values <= low) | (values >= high)
    if needed and high < np.inf:
        mend = "Divide percentages by 100." if (values > high).any() else 'For counts out of trials, use "binomial".'
        table.refuse(outside, column, f"is not strictly between {low:g} and {high:g}, as {kind.family} needs. {mend}")
    elif needed:
        mend = "Leave the cell empty if the value is unknown, or use another family."
        table.refuse(outside, column, f"is not above {low:g}, as {kind.family} needs. {mend}")
    values[outside] = 0.5
    return Response(values, values.copy())


def read_weights(table: Table, column: str, response: Response) -> np.ndarray:
    """What multiplies each row's log likelihood. It may be missing only where the response is, and is then 1."""
    weights = table.numbers(column)
    table.refuse(np.isnan(weights) & ~np.isnan(response.lower), column, "is missing, but the row has a response.")
    table.refuse(weights < 0, column, "is negative, so it is not a weight.")
    return np.nan_to_num(weights, nan=1.0)


def read_column(table: Table, column: str, response: Response) -> np.ndarray:
    """Read a column that a user's family takes. It may be missing only where the response is."""
    values = table.numbers(column)
    table.refuse(np.isnan(values) & ~np.isnan(response.lower), column, "is missing, but the row has a response.")
    return values


def read_sd(table: Table, column: str, response: Response) -> np.ndarray:
    """Known standard errors. They may be missing only where the response is."""
    sd, answered = table.numbers(column), ~np.isnan(response.lower)
    table.refuse(np.isnan(sd) & answered, column, "is missing, but the row has a response.")
    table.refuse(sd < 0, column, "is negative, so it is not a standard error.")
    mend = "Give a positive standard error, or leave the response empty to have it predicted."
    size, usual = abs(response.lower), np.median(sd[answered]) if answered.any() else 0.0
    vanishes = answered & (sd <= ROUNDING_NOISE * np.fmax(size, usual))
    table.refuse(vanishes, column, f"would make the response exact. {mend}")
    for row in np.flatnonzero(answered & (sd < SINGLE_PRECISION * np.fmin(size, usual)))[:1]:
        notice(
            f"{table.place(row, column)}: {sd[row]:.2g} is under a millionth of the usual standard error, so it makes "
            "the response all but exact. If it is a rounded 0, leave the response empty to have it predicted."
        )
    return sd


def count_ranges(
    table: Table, column: str, suppressed: Mapping[str, Sequence[int]] | None
) -> tuple[Response, np.ndarray]:
    """The range of each count, unchecked, and which cells hold other text."""
    declared = _declared_ranges(suppressed or {})
    if both := [marker for marker in declared if table.is_marker(marker)]:
        raise InputError(f'"{both[0]}" is in both missing and suppressed. Keep it in one.')
    lower, unread = table.parse(column)
    upper = lower.copy()
    texts = table.written(column)
    for text in dict.fromkeys([*texts[unread], *declared]):
        if bounds := declared.get(text) or _written_range(text):
            rows = texts == text
            lower[rows], upper[rows], unread[rows] = *bounds, False
            if text not in declared and bounds[0] == 0 and text[0] in "<\u2264" and (texts == "0").any():
                message = (
                    f'"{text}" was read as 0 to {bounds[1]}, but the column also shows zeros. If '
                    f'zeros are never suppressed, set suppressed = {{ "{text}" = [1, {bounds[1]}] }}.'
                )
                table.tell(text, column, message)
    return Response(lower, upper), unread


def read_counts(
    table: Table, column: str, suppressed: Mapping[str, Sequence[int]] | None, fractional: bool = False
) -> Response:
    """A column of counts, in which ``<5``, ``1-9`` and the markers of ``suppressed`` stand for ranges."""
    (lower, upper), unread = count_ranges(table, column, suppressed)
    _tell_unused_markers(table, column, _declared_ranges(suppressed or {}))
    texts = table.written(column)
    declared = np.isin(texts, list(_declared_ranges(suppressed or {})))
    table.refuse(table.has_unit(column) & ~declared, column, "has a unit, so it is not a count. Give numbers of cases.")
    if unread.any():
        table.refuse(unread, column, f"is not a count. {_advice(texts[np.argmax(unread)])}")
    if (codes := np.isin(lower, (-1, -9, -99, -999, -9999))).any():
        table.refuse(codes, column, f"is negative, so it is not a count. {_advice(texts[np.argmax(codes)])}")
    table.refuse(np.isinf(upper), column, "is infinite, so it is not a count.")
    table.refuse(lower < 0, column, "is negative, so it is not a count.")
    if not fractional:
        _refuse_fractions(table, column, lower, "is not a whole number, so it is not a count.")
    table.refuse(upper - lower > MAX_RANGE, column, f"spans more than {MAX_RANGE} counts, which is the limit.")
    return Response(lower, upper)


def _refuse_fractions(table: Table, column: str, values: np.ndarray, problem: str) -> None:
    """Refuse numbers that are not whole. If the other decimal mark would make them all whole, that is the remedy."""
    is_fraction = values % 1 > 0
    if not is_fraction.any():
        return
    remedy = "If that is meant, set fractional = true."
    if not pd.api.types.is_numeric_dtype(table.column(column).dtype):
        cells = [readings(text) for text in table.written(column)[is_fraction]]
        for decimal, other in ((",", "point"), (".", "comma")):
            if all(cell.get(decimal, 0.5) % 1 == 0 for cell in cells):
                remedy = f'If the {other} marks thousands, set decimal = "{decimal}".'
    table.refuse(is_fraction, column, f"{problem} {remedy}")


def _tell_unused_markers(table: Table, column: str, ranges: Mapping[str, tuple[int, int]]) -> None:
    """Give notice of each declared marker that matches nothing, since the cells that it was meant for are misread."""
    # Only the first look counts. By a later one the markers may have been turned into numbers.
    if ("markers", "") in table.told:
        return
    table.told.add(("markers", ""))
    texts = table.written(column) if ranges else np.array([])
    blanks = [text for text in dict.fromkeys(texts) if table.is_missing(text) and text not in ranges]
    for marker, (low, high) in ranges.items():
        if (texts == marker).any():
            continue
        message = f'no cell of "{column}" has the marker "{marker}" that suppressed declares, in the rows used.'
        for blank in blanks[:1]:
            kind = f'"{blank}"' if blank else 'empty, and "" names an empty cell'
            message += (
                f" {counted(int((texts == blank).sum()), 'cell is', 'cells are')} {kind}. Such counts are taken as "
                f'missing. If they are the hidden ones, set suppressed = {{ "{blank}" = [{low}, {high}] }}.'
            )
        notice(f"{table.source}: {message}")
    for marker in table.missing:
        if marker.upper() not in MISSING and not _has_marker(table, marker):
            notice(f'{table.source}: no cell has the marker "{marker}" that missing declares, in the rows used.')


def _has_marker(table: Table, marker: str) -> bool:
    alone = replace(table, missing=(marker,))
    values = list(readings(marker).values())
    for _, cells in table.frame.items():
        if pd.api.types.is_numeric_dtype(cells.dtype):
            if cells.isin(values).any():
                return True
        elif any(alone.is_marker(text.strip()) for text in cells.dropna().astype(str).unique()):
            return True
    return False


def _advice(marker: str) -> str:
    """How to declare a marker. Only its publisher knows what it stands for."""
    usual = next((f"It {meaning}. " for pattern, meaning in _MEANINGS if re.fullmatch(pattern, marker.lower())), "")
    return (
        f"{usual}If it is a marker, look up its meaning in the source's notes, and declare it: "
        f'suppressed = {{ "{marker}" = [0, 0] }} for a zero, suppressed = {{ "{marker}" = [lowest, highest] }} '
        f'for a hidden count, or missing = ["{marker}"] for an unknown one.'
    )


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
    table.refuse(table.has_unit(column), column, "has a unit, and a plain number of people or cases is needed.")
    table.refuse(np.isnan(values) & ~np.isnan(response.lower), column, "is missing, but the row has a count.")
    table.refuse(values < 0, column, "is negative.")
    table.refuse((values == 0) & (response.lower > 0), column, "allows no cases, but the row's count is positive.")
    return values


def read_trials(
    table: Table, column: str, response: Response, response_column: str, fractional: bool = False
) -> np.ndarray:
    """Binomial trials."""
    trials = read_exposure(table, column, response)
    if not fractional:
        _refuse_fractions(table, column, trials, "is not a whole number of trials.")
    table.refuse(response.lower > trials, response_column, f'is above the number of trials in "{column}".')
    return trials


def standardise(
    table: Table, population: str, response: Response, groups: Sequence[np.ndarray], weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """Expected counts: each row's population times the overall rate of its outcome and stratum."""
    people = read_exposure(table, population, response)
    if ((response.lower < response.upper) & (people > 0)).any():
        notice("Expected counts use overall rates in which each suppressed count stands at the middle of its range.")
    return people * overall_rates(people, response, groups, weights)


def overall_rates(
    people: np.ndarray, response: Response, groups: Sequence[np.ndarray], weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """For each row, the cases over the ``people`` of all rows that agree with it in every one of ``groups``.

    Rates come from the rows that have a count, by their weights. A suppressed count stands at the middle of its range.
    """
    group = pd.MultiIndex.from_arrays(groups).factorize()[0]
    used = ~np.isnan(response.lower) & (people > 0)
    cases = np.bincount(group, weights * np.where(used, (response.lower + response.upper) / 2, 0))
    at_risk = np.bincount(group, weights * np.where(used, people, 0))
    return np.divide(cases, at_risk, out=np.full(len(cases), np.nan), where=at_risk > 0)[group]
