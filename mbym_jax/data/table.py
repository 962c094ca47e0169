"""A user's table, which remembers where each cell came from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError, first_few, nearest
from mbym_jax.graph.graph import as_label

MISSING = frozenset({"", "NA", "N/A", "#N/A", "NAN", "NULL", "<NA>"})
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}(\{decimal}\d*)?|\{decimal}\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _readings(text: str) -> dict[str, float]:
    """The value of ``text`` under each decimal mark that makes it a number."""
    text = _GROUPING.sub("", text).replace("\u2212", "-")
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(".,", float(text))
    return {
        mark: float(text.replace(other, "").replace(mark, "."))
        for mark, other in (".,", ",.")
        if _NUMBER[mark].fullmatch(text)
    }


def _marks_shown(readings: list[dict[str, float]]) -> set[str]:
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def look_alikes(names: Sequence[str]) -> list[str]:
    """The names that differ from another only in case, spacing, width of letters or a closing stop."""
    plain = ["".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;:") for name in names]
    count = Counter(plain)
    return [name for name, key in zip(names, plain, strict=True) if count[key] > 1]


@dataclass(frozen=True)
class Table:
    """Cells as they were read, with what messages need to point at one.

    Attributes
    ----------
    lines : (row,)
        Each row's number in its file.
    decimal
        The decimal mark, if the user stated it.
    usual_decimal
        The mark to assume when no cell shows it, or None where both are common.
    origins
        For a column stacked from a wide table, each row's original column.
    """

    frame: pd.DataFrame
    source: str
    lines: np.ndarray
    decimal: str | None = None
    usual_decimal: str | None = "."
    origins: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str = "the table") -> "Table":
        """Rows are counted from 1. A named index becomes a column."""
        frame = pd.DataFrame(frame)
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
        frame = frame.loc[:, [str(dtype) != "geometry" for dtype in frame.dtypes]]
        return cls(frame.rename(columns=as_label), source, np.arange(1, len(frame) + 1))

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: int, column: str | None = None) -> str:
        """``cases.csv, row 41, column "SID"``."""
        if column and column in self.origins:
            column = self.origins[column][row]
        return f"{self.source}, row {self.lines[row]}" + (f', column "{column}"' if column else "")

    def refuse(self, faulty: np.ndarray, column: str, problem: str) -> None:
        """Name the first faulty cell, if there is one, and count the others."""
        rows = np.flatnonzero(faulty)
        if len(rows):
            cell = self.column(column).iloc[rows[0]]
            shown = "the empty cell" if pd.isna(cell) is True or cell == "" else f'"{as_label(cell)}"'
            others = f" {len(rows) - 1} more row(s) have this fault." if len(rows) > 1 else ""
            raise InputError(f"{self.place(rows[0], column)}: {shown} {problem}{others}")

    def column(self, name: str) -> pd.Series:
        """The one column of this name."""
        name = unicodedata.normalize("NFC", str(name))
        count = list(self.frame.columns).count(name)
        if count == 0:
            raise InputError(
                f'{self.source} has no column "{name}"{nearest(name, self.frame.columns)}. '
                f"Its columns are {first_few(self.frame.columns, 12)}."
            )
        if count > 1:
            raise InputError(f'{self.source} has {count} columns named "{name}". Rename all but one.')
        return self.frame[name]

    def texts(self, name: str) -> np.ndarray:
        """A column as trimmed text, with "" for empty cells."""
        codes, values = pd.factorize(self.column(name))
        return np.array([*map(as_label, values), ""], dtype=object)[codes]

    def labels(self, name: str) -> np.ndarray:
        """A column of ids or names, none of them empty. "NA" is a name like any other."""
        texts = self.texts(name)
        self.refuse(texts == "", name, "needs a value.")
        return texts

    def parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's numbers (NaN where there is none), and which cells hold other text."""
        column = self.column(name)
        if pd.api.types.is_numeric_dtype(column.dtype):
            return column.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(self), dtype=bool)
        codes, cells = pd.factorize(column.astype(object))
        readings = [
            dict.fromkeys(".,", float(cell)) if isinstance(cell, int | float | np.number) else _readings(as_label(cell))
            for cell in cells
        ]
        mark = self._decimal_mark(name, readings, codes)
        values = np.array([*(reading.get(mark, np.nan) for reading in readings), np.nan])[codes]
        missing = np.array([*(as_label(cell).upper() in MISSING for cell in cells), True])[codes]
        return values, np.isnan(values) & ~missing

    def numbers(self, name: str) -> np.ndarray:
        """A column of finite numbers, with NaN for missing ones."""
        values, other_text = self.parse(name)
        self.refuse(other_text, name, "is not a number.")
        self.refuse(np.isinf(values), name, "is infinite.")
        return values

    def _decimal_mark(self, name: str, readings: list[dict[str, float]], codes: np.ndarray) -> str:
        if self.decimal:
            return self.decimal
        shown = _marks_shown(readings)
        if len(shown) == 2:
            commas = np.array([*(set(reading) == {","} for reading in readings), False])[codes]
            self.refuse(commas, name, "has a decimal comma, and other cells of its column have a point.")
        shown = shown or self._marks_in_table
        if len(shown) == 1:
            return next(iter(shown))
        twofold = np.array([*(len(set(reading.values())) > 1 for reading in readings), False])[codes]
        if self.usual_decimal and not shown:
            twofold &= np.array(["," in text for text in self.texts(name)], dtype=bool)
        self.refuse(
            twofold,
            name,
            'may hold decimals or thousands. Set decimal = "." or decimal = "," to say which mark is the decimal.',
        )
        return "."

    @cached_property
    def _marks_in_table(self) -> set[str]:
        """The decimal marks that the table's columns of numbers show."""
        marks: set[str] = set()
        for _, column in self.frame.items():
            if not pd.api.types.is_numeric_dtype(column.dtype):
                cells = {cell.strip() for cell in column.head(5000) if isinstance(cell, str)}
                readings = [_readings(cell) for cell in cells if cell.upper() not in MISSING]
                if all(readings):
                    marks |= _marks_shown(readings)
        return marks

    def stack(self, wide: Mapping[str, Mapping[str, str]], outcome: str) -> "Table":
        """The long form of a wide table: each outcome's rows in turn, named in the column ``outcome``."""
        if not isinstance(wide, Mapping) or not wide or not all(isinstance(v, Mapping) for v in wide.values()):
            raise InputError('wide must give each outcome its columns, as in "74" = { SID = "SID74" }.')
        names = list(dict.fromkeys(name for columns in wide.values() for name in columns))
        if outcome in names or outcome in self.frame.columns:
            raise InputError(
                f'"{outcome}" is already a column, and a wide table needs it for the names of its outcomes. '
                "Set outcome to a new name."
            )
        parts = []
        for label, columns in wide.items():
            if absent := [name for name in names if name not in columns]:
                raise InputError(f'wide: outcome "{label}" has no {first_few(absent)}, which others have.')
            own = {name: self.column(columns[name]).astype(object) for name in names}
            own[outcome] = pd.Series(as_label(label), index=self.frame.index)
            parts.append(pd.concat([self.frame.drop(columns=names, errors="ignore"), pd.DataFrame(own)], axis=1))
        return replace(
            self,
            frame=pd.concat(parts, ignore_index=True).infer_objects(),
            lines=np.tile(self.lines, len(wide)),
            origins={name: np.repeat([c[name] for c in wide.values()], len(self)) for name in names},
        )
