"""Put a column's values in order, with the gaps between them: numbers, periods, or names that have an order."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data import periods
from mbym_jax.data.periods import MONTHS, AmbiguousError, Timeline, plain
from mbym_jax.data.tables.table import MISSING, Table
from mbym_jax.data.term_rows import Levels
from mbym_jax.errors import InputError, first_few
from mbym_jax.graph.graph import as_label

_ENGLISH_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_ENGLISH_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()  # noqa: SIM905
_WEEKDAYS = {day[:size].lower(): number for number, day in enumerate(_ENGLISH_DAYS, 1) for size in (3, 4, 5, 9)}
_CYCLES = (
    (MONTHS, _ENGLISH_MONTHS),
    (_WEEKDAYS, _ENGLISH_DAYS),
    ({f"q{at}": at for at in range(1, 5)}, ["Q1", "Q2", "Q3", "Q4"]),
)
_COUNTED = re.compile(r"(day|w|wk|week|month|quarter|year|yr|fy|t|time|period|wave|round)[ ._-]?(\d{1,9})", re.ASCII)
_AGE_WORDS = re.compile(r"^(aged?|ages|y)[ _]?|(?<=\d) ?(years?( old)?|yrs?|y|anos|ans|jahre)\b")
_BANDS = (
    r"[\[(]?(?P<low>\d+) ?(?:[-_.,]|to|a) ?(?P<high>\d+)[\])]?",
    r"(?P<low>(?P<high>\d+))",
    r"(?:<=?|\u2264|under|below|less than|_?lt)[ ._]?(?P<high>\d+)",
    r"(?:>=?|\u2265|over|_?ge)[ ._]?(?P<low>\d+)",
    r"(?P<low>\d+)[ _]?(?:\+|plus|(?:and|or|&) (?:over|older|more|above|up)|y mas|e mais)",
)


def _dated(table: Table, name: str) -> pd.Series:
    column = table.column(name)
    unit: Any = table.dates.get(str(column.name))
    if not unit:
        return column
    moments = pd.to_datetime(column, unit=unit, errors="coerce")
    # R keeps a local midnight as a time in UTC, which summer time moves by an hour.
    days = moments.dt.round("D")
    is_midnight = (moments - days).max() - (moments - days).min() <= pd.Timedelta(hours=1)
    return days if is_midnight and days.nunique() == moments.nunique() else moments


def level_texts(table: Table, column: str) -> np.ndarray:
    """A column as text, with "" for each missing cell, and dates without the hour of midnight."""
    codes, distinct = pd.factorize(_dated(table, column))
    texts = [as_label(cell) for cell in distinct]
    texts = [
        "" if text.upper() in MISSING or table.is_marker(text) else text.removesuffix(" 00:00:00" * is_date)
        for text, is_date in zip(texts, (isinstance(cell, datetime) for cell in distinct), strict=True)
    ]
    return np.array([*texts, ""], dtype=object)[codes]


@dataclass(frozen=True)
class Cells:
    """A column. ``stated`` says that the formula gave its levels, which are then one step apart whatever they say."""

    table: Table
    name: str
    stated: bool = False

    @cached_property
    def texts(self) -> np.ndarray:
        return level_texts(self.table, self.name)

    @property
    def declared(self) -> list[str]:
        """A categorical column's levels, whether rows have them or not."""
        dtype = self.table.column(self.name).dtype
        if not isinstance(dtype, pd.CategoricalDtype):
            return []
        own = Table.from_frame(pd.DataFrame({"level": dtype.categories}))
        return [text for text in dict.fromkeys(level_texts(own, "level")) if text]

    @property
    def is_ordered(self) -> bool:
        return bool(getattr(self.table.column(self.name).dtype, "ordered", False))


def ranked(name: str, values: np.ndarray, label: Callable[[float, int], str]) -> Levels:
    """A level for each distinct value of the rows. ``label`` is given the value and its first row."""
    given = np.flatnonzero(~np.isnan(values))
    distinct, first, position = np.unique(values[given], return_index=True, return_inverse=True)
    rows = np.full(len(values), -1)
    rows[given] = position
    return Levels({name: tuple(map(label, distinct.tolist(), given[first].tolist()))}, rows, distinct)


def in_order(cells: Cells, time_format: str | None, is_time: bool, cyclic: bool = False) -> Levels:
    """``time_format`` must fit the column of time. Another column takes it only if it cannot be read without."""
    codes, found = pd.factorize(pd.Series(cells.texts).mask(cells.texts == ""))
    texts, place = list(found), f'{cells.table.source}, column "{cells.name}"'
    if not texts:
        raise InputError(f"{place} is empty.")
    if cells.stated or (cells.is_ordered and cyclic):
        return _declared(cells, cyclic)
    try:
        line = _formatted(cells, texts, time_format) if is_time and time_format else _unaided(cells, texts, codes)
    except AmbiguousError as error:
        if not (time_format or cells.is_ordered):
            raise InputError(f"{place}: {error}") from None
        line = None
    if cells.is_ordered and (line is None or not _follows(line, texts, cells.declared)):
        return _declared(cells, cyclic)
    if line is None and time_format and (not is_time) and _fits(time_format, texts):
        line = _formatted(cells, texts, time_format)
    if line is None:
        raise _unordered(cells, texts, place)
    if line.remark:
        cells.table.tell("periods", cells.name, f'column "{cells.name}": {line.remark}')
    labels = line.labels or texts
    levels = ranked(cells.name, np.append(line.values, np.nan)[codes], lambda _, row: labels[codes[row]])
    return _whole_cycle(levels) if cyclic else levels


def _declared(cells: Cells, cyclic: bool) -> Levels:
    """A level that no row has is a gap, or in a cycle a level like the others."""
    declared = cells.declared
    position = pd.Index(declared).get_indexer(pd.Index(cells.texts))
    if cyclic:
        return Levels({cells.name: tuple(declared)}, position, np.arange(1.0, len(declared) + 1))
    return ranked(cells.name, np.where(position < 0, np.nan, position + 1), lambda _, row: cells.texts[row])


def _follows(line: Timeline, texts: Sequence[str], declared: Sequence[str]) -> bool:
    order = np.argsort(pd.Index(declared).get_indexer(pd.Index(texts)))
    return bool((np.diff(line.values[order]) > 0).all())


def _fits(time_format: str, texts: Sequence[str]) -> bool:
    return time_format != "number" and any(map(periods.reader_of(time_format, texts), texts))


def _formatted(cells: Cells, texts: list[str], time_format: str) -> Timeline:
    if time_format == "number":
        numbers = dict(zip(cells.texts, cells.table.numbers(cells.name), strict=True))
        return Timeline(np.array([numbers[text] for text in texts]))
    read = periods.reader_of(time_format, texts)
    found = {text: period for text in texts if (period := read(text))}
    unread = [text for text in texts if text not in found]
    cells.table.refuse(pd.Index(cells.texts).isin(unread), cells.name, f'does not fit time_format = "{time_format}".')
    return periods.timeline(list(found.values()), relabel=time_format == "excel")


def _unaided(cells: Cells, texts: list[str], codes: np.ndarray) -> Timeline | None:
    """The first of dates, numbers and names that fits every text."""
    dtype = _dated(cells.table, cells.name).dtype
    if pd.api.types.is_bool_dtype(dtype):
        return None
    if line := periods.read_codes(texts):
        return line
    if not pd.api.types.is_numeric_dtype(dtype):
        if line := periods.read_periods(texts):
            return line
        words = [plain(text) for text in texts]
        is_numerals = all(re.fullmatch(r"[\d.,]+", word) for word in words)
        for values in () if is_numerals else (read(words) for read in (_in_cycle, _counted, _bands)):
            if values is not None:
                return Timeline(np.array(values, dtype=float))
        if periods.misfit(texts) and not is_numerals:
            return None
    numbers, other_text = cells.table.parse(cells.name)
    if other_text.any():
        return None
    cells.table.refuse(np.isinf(numbers), cells.name, "is infinite.")
    first_rows = np.unique(codes, return_index=True)[1][-len(texts) :]
    # Values that differ by rounding error alone are one level.
    return Timeline(np.array([float(f"{number:.15g}") for number in numbers[first_rows]]))


def _cycle_of(words: Sequence[str]) -> tuple[list[int], list[str]] | None:
    for numbers, names in _CYCLES:
        if all(word.rstrip(".") in numbers for word in words):
            return [numbers[word.rstrip(".")] for word in words], names
    return None


def _in_cycle(words: Sequence[str]) -> Sequence[float] | None:
    cycle = _cycle_of(words)
    return cycle[0] if cycle else None


def _whole_cycle(levels: Levels) -> Levels:
    """With the months, weekdays or quarters that no row has."""
    if not (cycle := _cycle_of([plain(name) for name in levels.names])):
        return levels
    numbers, names = cycle
    size = 3 if max(map(len, levels.names)) == 3 else None
    own = dict(zip(numbers, levels.names, strict=True))
    labels = tuple(own.get(number, name[:size]) for number, name in enumerate(names, 1))
    rows = np.array([*numbers, 0])[levels.row] - 1
    return Levels(dict.fromkeys(levels.labels, labels), rows, np.arange(1.0, len(names) + 1))


def _counted(words: Sequence[str]) -> Sequence[float] | None:
    """Such as "week 7" and "week 12"."""
    matches = [match for word in words if (match := _COUNTED.fullmatch(word))]
    is_one_unit = len(matches) == len(words) and len({match[1] for match in matches}) == 1
    return [int(match[2]) for match in matches] if is_one_unit else None


def _bands(words: Sequence[str]) -> Sequence[float] | None:
    """The middles of bands such as "0-4", in units of the usual width. An open one is as wide as its neighbour."""
    ends = []
    for word in words:
        bare = _AGE_WORDS.sub("", word).strip()
        match = next(filter(None, (re.fullmatch(pattern, bare, re.ASCII) for pattern in _BANDS)), None)
        if match is None:
            return None
        parts = match.groupdict()
        ends.append((float(parts.get("low", "-inf")), float(parts.get("high", "inf"))))
    distinct = sorted(set(ends))
    low, high = np.array(distinct).T
    closed = np.isfinite(high - low)
    if not closed.any() or not (high > low).any() or (high < low).any() or (low[1:] < high[:-1]).any():
        return None
    # "0-4" before "5-9" includes its end, and "0-5" before "5-10" does not.
    high = high + ((low[1:] > high[:-1]) | ~closed[1:] | ~closed[:-1]).all()
    if low[0] == -np.inf:
        high[0] = min(high[0], low[1])
        low[0] = high[0] - min(high[0], (high - low)[closed][0])
    if high[-1] == np.inf:
        low[-1] = max(low[-1], high[-2])
        high[-1] = low[-1] + (high - low)[closed][-1]
    middles = (low + high) / 2 / pd.Series((high - low)[closed]).mode().max()
    if not (np.diff(middles) > 0).all():
        return None
    position = dict(zip(distinct, middles - middles[0] + 1, strict=True))
    return [position[own] for own in ends]


def _unordered(cells: Cells, texts: list[str], place: str) -> InputError:
    if pair := periods.misfit(texts):
        problem = f'is not a period like "{pair[1]}". Write the whole column one way, or set time_format.'
        cells.table.refuse(cells.texts == pair[0], cells.name, problem)
    is_number = ~np.isnan(np.asarray(pd.to_numeric(pd.Series(texts), errors="coerce"), dtype=float))
    if is_number.mean() > 0.5:
        cells.table.numbers(cells.name)
    return InputError(
        f"{place} holds names without an order ({first_few(texts, 3)}). Give numbers or dates, with time_format if "
        f"need be, or state the order: an ordered categorical, or factor({cells.name}, levels = c(...)) in a term."
    )
