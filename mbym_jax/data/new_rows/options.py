"""How the tables that ``predict`` and ``aggregate`` are given are read.

The readers' messages advise the keys of a config. Each such remedy must be one that these two take, so they take
``decimal`` and ``missing``, and any other is put in words that need no key.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

import pandas as pd

from mbym_jax.data.tables.table import Table
from mbym_jax.data.tables.table_files import read_table
from mbym_jax.errors import InputError, check_choice, notice
from mbym_jax.graph.graph import as_label
from mbym_jax.settings import DataSettings

Source: TypeAlias = pd.DataFrame | str | Path
Markers: TypeAlias = str | Sequence[str | float]


class Notation(NamedTuple):
    """What the user said of how cells are written: the decimal mark, and more markers of a missing value."""

    decimal: str | None = None
    missing: tuple[str, ...] = ()

    @classmethod
    def checked(cls, decimal: str | None, missing: Markers | None) -> Self:
        """From the arguments of these names."""
        if decimal is not None:
            check_choice("decimal", decimal, (".", ","))
        if missing is None:
            return cls(decimal)
        markers = [missing] if isinstance(missing, str) else missing
        if not isinstance(markers, list | tuple) or not all(isinstance(item, str | int | float) for item in markers):
            raise InputError(f'missing = {missing!r} should be a list of texts or numbers, as in [":", -999].')
        return cls(decimal, tuple(map(as_label, markers)))

    def applied_to(self, table: Table) -> Table:
        """One call may read several tables, so a table that states or shows its decimal mark keeps it."""
        decimal = table.decimal
        if decimal is None and self.decimal is not None and len(table.marks) != 1:
            decimal = self.decimal
        if decimal == table.decimal and not self.missing:
            return table
        return replace(table, decimal=decimal, missing=table.missing + self.missing)


class Reading(NamedTuple):
    """How to read the table of new rows. ``objects`` has their rows of any ``A``."""

    sheet: str | None = None
    encoding: str | None = None
    notation: Notation = Notation()
    objects: Mapping[str, object] | None = None

    def settings(self, source: Source, data: DataSettings) -> DataSettings:
        """The fit's ``data`` for another table. Its markers of a missing value still hold."""
        if isinstance(source, pd.DataFrame):
            for name, value in {"sheet": self.sheet, "encoding": self.encoding}.items():
                if value is not None:
                    notice(f"{name} has no effect on a data frame. It is for a file.")
        decimal, missing = self.notation.decimal, (*(data.missing or ()), *self.notation.missing)
        return replace(data, table=source, sheet=self.sheet, encoding=self.encoding, decimal=decimal, missing=missing)


@contextmanager
def reworded(advice: str, replacement: str) -> Iterator[None]:
    """Put ``replacement`` in place of the pattern ``advice`` in the message of any ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(advice, replacement, str(error))) from error.__cause__


def read_side_table(source: Source, notation: Notation, key: str | None = None) -> Table:
    """Read a table of regions or a standard population, for which there is no ``sheet``."""
    with reworded(r"Set (sheet|layer)\b[^.]*\.$", "Save the one that is meant as a file of its own."):
        return notation.applied_to(read_table(source, key))


def read_standard_table(source: "Source | pd.Series", notation: Notation) -> Table:
    """Read a standard population, which may also be a Series whose index is named."""
    if isinstance(source, pd.Series):
        if None in source.index.names:
            raise InputError('standard needs the name of its strata\'s column, as in series.rename_axis("age").')
        source = source.rename("standard population").reset_index()
    if isinstance(source, dict):
        raise InputError('standard must name its strata\'s column, as in pd.Series(people).rename_axis("age").')
    return read_side_table(source, notation)
