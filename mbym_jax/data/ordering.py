"""Put a column's values in order, with the gaps between them: numbers, periods, or names that have an order."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np
import pandas as pd

from mbym_jax.data import periods
from mbym_jax.data.periods import MONTHS, AmbiguousError, Timeline, plain
from mbym_jax.data.periods.bands import band_middles
from mbym_jax.data.periods.clocks import COUNTED, as_dates
from mbym_jax.data.tables.table import Table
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


def _dated(table: Table, name: str) -> pd.Series:
    column = table.column(name)
    clock = table.dates.get(str(column.name))
    return as_dates(column, clock) if clock else column


def level_texts(table: Table, column: str) -> np.ndarray:
    """A column as text, with "" for each missing cell, and dates without the hour of midnight."""

    def text_of(cell: object) -> str:
        text = as_label(cell)
        if table.is_missing(text):
            return ""
        return text.removesuffix(" 00:00:00") if isinstance(cell, datetime) else text

    codes, distinct = pd.factorize(_dated(table, column))
    return np.array([*map(text_of, distinct), ""], dtype=object)[codes]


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
        categories = Table.from_frame(pd.DataFrame({"level": dtype.categories}))
        return [text for text in dict.fromkeys(level_texts(categories, "level")) if text]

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
        if not cells.is_ordered and (is_time or not time_format):
            raise InputError(f"{place}: {error}") from None
        line = None
    if cells.is_ordered and (line is None or not _follows(line, texts, cells.declared)):
        return _declared(cells, cyclic)
    if line is None and time_format and not is_time:
        line = _as_the_time(cells, texts, time_format)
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


def _as_the_time(cells: Cells, texts: list[str], time_format: str) -> Timeline | None:
    """Read a column that needs help by the ``time_format`` of another, or else as numbers."""
    if time_format != "number" and any(periods.read_stated(time_format, texts)):
        return _formatted(cells, texts, time_format)
    if cells.table.parse(cells.name)[1].any():
        return None
    line = _formatted(cells, texts, "number")
    return line if time_format == "number" else line._replace(remark="it is read as plain numbers.")


def _formatted(cells: Cells, texts: list[str], time_format: str) -> Timeline:
    if time_format == "number":
        numbers = dict(zip(cells.texts, cells.table.numbers(cells.name), strict=True))
        return Timeline(np.array([numbers[text] for text in texts]))
    found = periods.read_stated(time_format, texts)
    if unread := [text for text, period in zip(texts, found, strict=True) if period is None]:
        problem = f'does not fit time_format = "{time_format}".'
        if re.search("weeks|%V", time_format) and all(periods.read_stated("yearweeks", texts)):
            problem += (
                ' Its year has no week 53. Correct it or, if the source counts one, set time_format = "yearweeks".'
            )
        cells.table.refuse(pd.Index(cells.texts).isin(unread), cells.name, problem)
    return periods.timeline([period for period in found if period], relabel=time_format == "excel")


def _unaided(cells: Cells, texts: list[str], codes: np.ndarray) -> Timeline | None:
    """The first of dates, names and numbers that fits every text."""
    column = cells.table.column(cells.name)
    if pd.api.types.is_bool_dtype(column.dtype):
        return None
    if cells.table.dates.get(str(column.name)) in COUNTED:
        counts = _formatted(cells, texts, "number").values
        return Timeline(counts - counts.min())
    if line := periods.read_column(texts):
        return line
    if not pd.api.types.is_numeric_dtype(column.dtype):
        words = [plain(text) for text in texts]
        if not all(re.fullmatch(r"[\d.,]+", word) for word in words):
            if values := _in_cycle(words) or _counted(words) or band_middles(words):
                return Timeline(np.array(values, dtype=float))
            if periods.misfit(texts):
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
    """Add the months, weekdays or quarters that no row has."""
    if not (cycle := _cycle_of([plain(name) for name in levels.names])):
        return levels
    numbers, names = cycle
    size = 3 if max(map(len, levels.names)) == 3 else None
    written = dict(zip(numbers, levels.names, strict=True))
    labels = tuple(written.get(number, name[:size]) for number, name in enumerate(names, 1))
    rows = np.array([*numbers, 0])[levels.row] - 1
    return Levels(dict.fromkeys(levels.labels, labels), rows, np.arange(1.0, len(names) + 1))


def _counted(words: Sequence[str]) -> Sequence[float] | None:
    """The numbers of names such as "week 7" and "week 12"."""
    matches = [match for word in words if (match := _COUNTED.fullmatch(word))]
    is_one_unit = len(matches) == len(words) and len({match[1] for match in matches}) == 1
    return [int(match[2]) for match in matches] if is_one_unit else None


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
