"""A user's table, which remembers where each cell came from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mbym_jax.data.tables.number_columns import Context, NumberColumn, read_numbers, shown_marks
from mbym_jax.data.tables.numerals import numeral, readings
from mbym_jax.errors import InputError, counted, first_few, nearest, notice
from mbym_jax.graph.graph import as_label

MISSING = frozenset({"", "NA", "N/A", "#N/A", "NAN", "NULL", "<NA>"})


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
    missing
        The user's own markers of a missing value. They do not apply to ``key``, the column of ids.
    dates
        The clock of each column whose numbers are dates. They are numbers as covariates, as in R, and dates as levels.
    told
        What has had its notice, since a column is read more than once.
    has_joined_header
        Whether the names were joined from several rows.
    """

    frame: pd.DataFrame
    source: str
    lines: np.ndarray
    decimal: str | None = None
    usual_decimal: str | None = "."
    origins: Mapping[str, np.ndarray] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    key: str | None = None
    dates: Mapping[str, str] = field(default_factory=dict)
    told: set[tuple[str, str]] = field(default_factory=set, repr=False, compare=False)
    has_joined_header: bool = False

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
        column = column and (self.find(column) or column)
        if column and column in self.origins:
            column = self.origins[column][row]
        return f"{self.source}, row {self.lines[row]}" + (f', column "{column}"' if column else "")

    def refuse(self, faulty: np.ndarray, column: str, problem: str) -> None:
        """Name the first faulty cell, if there is one, and count the others."""
        rows = np.flatnonzero(faulty)
        if len(rows):
            cell = self.column(column).iloc[rows[0]]
            shown = "the empty cell" if pd.isna(cell) is True or cell == "" else f'"{as_label(cell)}"'
            others = f" The same goes for {counted(len(rows) - 1, 'more row')}." if len(rows) > 1 else ""
            raise InputError(f"{self.place(rows[0], column)}: {shown} {problem}{others}")

    def tell(self, topic: str, column: str, message: str) -> None:
        """Give a notice about a column, once."""
        if (topic, column) not in self.told:
            self.told.add((topic, column))
            notice(f"{self.source}: {message}")

    def find(self, name: str) -> str | None:
        """The table's own spelling of a column's name, which may be in another letter case."""
        name = unicodedata.normalize("NFC", str(name))
        if name in self.frame.columns:
            return name
        found = list(dict.fromkeys(other for other in self.frame.columns if str(other).casefold() == name.casefold()))
        if len(found) > 1:
            raise InputError(
                f'{self.source} has no column "{name}", and {first_few(found)} differ from it only in case. '
                "Write the one that you mean."
            )
        return found[0] if found else None

    def column(self, name: str) -> pd.Series:
        """The one column of this name."""
        found = self.find(name)
        if found is None:
            if self.has_joined_header and (under := [other for other in self.frame if f" {name} " in f" {other} "]):
                raise InputError(
                    f'{self.source} has a header of two rows or more, and "{name}" is only a part of the names '
                    f"{first_few(under, 12)}. Write the whole of one, in backticks if it is in a formula."
                )
            raise InputError(
                f'{self.source} has no column "{name}"{nearest(name, self.frame.columns)}. '
                f"Its columns are {first_few(self.frame.columns, 12)}."
            )
        if (count := list(self.frame.columns).count(found)) > 1:
            raise InputError(f'{self.source} has {count} columns named "{found}". Rename all but one.')
        if found != unicodedata.normalize("NFC", str(name)):
            self.tell("case", name, f'column "{found}" is taken for "{name}".')
        return self.frame[found]

    def is_marker(self, text: str) -> bool:
        """Whether the user declared ``text`` missing. ``-999`` also stands for ``-999.0``."""
        texts, numbers = self._markers
        return text.casefold() in texts or bool(numbers and numbers & set(self._marker_values(text)))

    @cached_property
    def _markers(self) -> tuple[set[str], set[float]]:
        numbers = {value for marker in self.missing for value in self._marker_values(marker)}
        return {marker.casefold() for marker in self.missing}, numbers

    def _marker_values(self, text: str) -> list[float]:
        values = readings(text)
        # 9.999 may be a true value, so a cell that reads two ways is a marker only as it is written.
        return list(values.values()) if len(set(values.values())) == 1 else []

    def written(self, name: str) -> np.ndarray:
        """A column as trimmed text, with "" for empty cells."""
        codes, values = pd.factorize(self.column(name))
        return np.array([*map(as_label, values), ""], dtype=object)[codes]

    def texts(self, name: str) -> np.ndarray:
        """A column as trimmed text, with "" for empty cells and for those that are declared missing."""
        texts = self.written(name)
        if self.missing and (self.key is None or self.find(name) != self.find(self.key)):
            codes, values = pd.factorize(texts)
            texts[np.array([self.is_marker(text) for text in values], dtype=bool)[codes]] = ""
        return texts

    def labels(self, name: str) -> np.ndarray:
        """A column of ids or names, none of them empty. "NA" is a name like any other."""
        texts = self.texts(name)
        self.refuse(texts == "", name, "needs a value.")
        return texts

    def parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's numbers (NaN where there is none), and which cells hold other text."""
        column = self._number_column(name)
        return column.values.copy(), column.other_text.copy()

    def has_unit(self, name: str) -> np.ndarray:
        """Which cells are numbers with a unit, such as ``12%``."""
        return self._number_column(name).has_unit

    def is_decorated(self, name: str) -> bool:
        """Whether some cell is a number with a unit or a footnote mark, which a factor keeps in its level's name."""
        return any(cell.unit or cell.footnote for cell in map(numeral, set(self.texts(name))))

    def numbers(self, name: str) -> np.ndarray:
        """A column of finite numbers, with NaN for missing ones."""
        values, other_text = self.parse(name)
        if other_text.any():
            marker = self.texts(name)[np.argmax(other_text)]
            advice = ""
            if marker.startswith("(") and readings(marker.strip("()")):
                advice = " Brackets can mark a negative or a doubtful value. Write a minus sign, or remove them."
            elif marker.startswith("#") or not re.search(r"\d", marker):
                advice = f' If it marks a missing value, set missing = ["{marker}"].'
            self.refuse(other_text, name, f"is not a number.{advice}")
        self.refuse(np.isinf(values), name, "is infinite.")
        negative = np.unique(values[values < 0])
        if len(negative) == 1 and re.fullmatch(r"-(9{2,}(\.9+)?|([268])\3{5,})", code := as_label(negative[0])):
            message = f'{code} is the only negative value in "{name}". If it means missing, set missing = [{code}].'
            self.tell("code", name, message)
        return values

    def is_missing(self, text: str) -> bool:
        """Whether ``text`` is a usual or a declared marker of a missing value."""
        return text.upper() in MISSING or self.is_marker(text)

    @cached_property
    def _parsed(self) -> dict[str, NumberColumn]:
        return {}

    def _number_column(self, name: str) -> NumberColumn:
        if name not in self._parsed:
            self._parsed[name] = self._read_numbers(name)
        return self._parsed[name]

    def _read_numbers(self, name: str) -> NumberColumn:
        column = self.column(name)
        if pd.api.types.is_numeric_dtype(column.dtype):
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
            if self.missing:
                values[self.texts(name) == ""] = np.nan
            return NumberColumn(values, np.zeros(len(self), dtype=bool), np.zeros(len(self), dtype=bool))
        context = Context(
            name,
            self.decimal,
            self.usual_decimal,
            marks=lambda: self.marks,
            is_missing=self.is_missing,
            refuse=lambda rows, problem: self.refuse(rows, name, problem),
            tell=lambda topic, message: self.tell(topic, name, message),
        )
        return read_numbers(column, context)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the table's columns of numbers show."""
        return shown_marks(self.frame, self.is_missing)

    def without(self, rows: np.ndarray) -> "Table":
        """The table less the ``rows`` of a mask. The others keep their numbers."""
        if not rows.any():
            return self
        origins = {name: columns[~rows] for name, columns in self.origins.items()}
        return replace(self, frame=self.frame[~rows].reset_index(drop=True), lines=self.lines[~rows], origins=origins)

    def spelled(self, name: str) -> "Table":
        """The table with the column that ``name`` finds called exactly that."""
        found = str(self.column(name).name)
        origins = {name if column == found else column: rows for column, rows in self.origins.items()}
        origins.setdefault(name, np.full(len(self), found))
        if found == name:
            return self
        return replace(self, frame=self.frame.rename(columns={found: name}), origins=origins)

    def stack(
        self, wide: Mapping[str, Mapping[str, str]], outcome: str, optional: Collection[str | None] = ()
    ) -> "Table":
        """The long form of a wide table: each outcome's rows in turn, named in the column ``outcome``.

        An outcome may lack the ``optional`` columns, which are then empty in its rows.
        """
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
            if absent := [name for name in names if name not in columns and name not in optional]:
                raise InputError(f'wide: outcome "{label}" has no {first_few(absent)}, which others have.')
            stacked = {name: self.column(columns[name]).astype(object) for name in names if name in columns}
            stacked[outcome] = pd.Series(as_label(label), index=self.frame.index)
            parts.append(pd.concat([self.frame.drop(columns=names, errors="ignore"), pd.DataFrame(stacked)], axis=1))
        return replace(
            self,
            frame=pd.concat(parts, ignore_index=True).infer_objects(),
            lines=np.tile(self.lines, len(wide)),
            origins={
                name: np.repeat([self.column(of[name]).name if name in of else name for of in wide.values()], len(self))
                for name in names
            },
        )
