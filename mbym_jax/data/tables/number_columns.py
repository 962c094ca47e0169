"""Read a column as numbers. Its cells together settle the decimal mark and the unit."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.data.tables.numerals import Numeral, as_column, marks_shown, numeral
from mbym_jax.errors import first_few
from mbym_jax.graph.graph import as_label

if TYPE_CHECKING:
    from mbym_jax.data.tables.table import Table


class NumberColumn(NamedTuple):
    """Each row's number or NaN, whether its cell holds other text, and whether it has a unit."""

    values: np.ndarray
    other_text: np.ndarray
    has_unit: np.ndarray


class _Cells(NamedTuple):
    """A column's distinct cells, and each row's position among them."""

    table: "Table"
    name: str
    texts: list[str]
    numerals: list[Numeral]
    codes: np.ndarray

    def rows(self, flags: list[bool]) -> np.ndarray:
        return np.array([*flags, False])[self.codes]

    def refuse(self, flags: list[bool], problem: str) -> None:
        self.table.refuse(self.rows(flags), self.name, problem)


def read_numbers(table: "Table", name: str) -> NumberColumn:
    """The column ``name``, with a notice of any unit or footnote mark that was taken off."""
    column = table.column(name)
    if pd.api.types.is_numeric_dtype(column.dtype):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if table.missing:
            values[table.texts(name) == ""] = np.nan
        return NumberColumn(values, np.zeros(len(table), dtype=bool), np.zeros(len(table), dtype=bool))
    codes, distinct = pd.factorize(column.astype(object))
    texts = [as_label(cell) for cell in distinct]
    missing = [table.is_missing(text) for text in texts]
    numerals = [
        Numeral({}) if gap else _read(cell, text) for cell, text, gap in zip(distinct, texts, missing, strict=True)
    ]
    cells = _Cells(table, name, texts, as_column(numerals), codes)
    _check_units(cells)
    mark = table.decimal or _decimal_mark(cells)
    _describe(cells, mark)
    values = np.array([*(cell.values.get(mark, np.nan) for cell in cells.numerals), np.nan])[codes]
    other_text = np.isnan(values) & cells.rows([not gap for gap in missing])
    return NumberColumn(values, other_text, cells.rows([bool(cell.unit) for cell in cells.numerals]))


def _read(cell: object, text: str) -> Numeral:
    return Numeral(dict.fromkeys(".,", float(cell))) if isinstance(cell, int | float | np.number) else numeral(text)


def _check_units(cells: _Cells) -> None:
    # A zero is the same in any unit.
    sized = {at: cell for at, cell in enumerate(cells.numerals) if any(cell.values.values())}
    units = [cell.unit for cell in sized.values()]
    # Accounts often give the currency on their first row alone.
    if len(set(units)) < 2 or (
        len(set(units) - {""}) == 1 and any(c.is_money and " " not in c.unit for c in sized.values())
    ):
        return
    usual = pd.Series(units).value_counts().index[0]
    example = next(cells.texts[at] for at, cell in sized.items() if cell.unit == usual)
    cells.refuse(
        [at in sized and cell.unit != usual for at, cell in enumerate(cells.numerals)],
        f'is not a number in the same unit as "{example}". Give the whole column in one unit.',
    )


def _decimal_mark(cells: _Cells) -> str:
    table, shown = cells.table, marks_shown(cells.numerals)
    if len(shown) == 2:
        commas = [set(cell.values) == {","} for cell in cells.numerals]
        cells.refuse(commas, "has a decimal comma, and other cells of its column have a point.")
    if len(shown) == 1:
        return shown.pop()
    twofold = [len(set(cell.values.values())) > 1 for cell in cells.numerals]
    if not any(twofold):
        return "."
    used = {mark for text, flag in zip(cells.texts, twofold, strict=True) if flag for mark in ".," if mark in text}
    money = {cell.unit for cell in cells.numerals if cell.is_money and " " not in cell.unit}
    # Sums of money seldom have three decimals, but prices in dollars and pounds may.
    if money and used == {","} and (money <= set("$£") or table.marks != {","}):
        return "."
    if money and used == {"."} and not money <= set("$£") and table.marks != {"."}:
        return ","
    if len(table.marks) == 1:
        return next(iter(table.marks))
    if table.usual_decimal and not table.marks:
        twofold = [flag and "," in text for text, flag in zip(cells.texts, twofold, strict=True)]
    cells.refuse(
        twofold, 'may hold decimals or thousands. Set decimal = "." or decimal = "," to say which mark is the decimal.'
    )
    return "."


def _describe(cells: _Cells, mark: str) -> None:
    dressed = [
        (cell, f'"{text}" is read as {cell.values[mark]:.12g}')
        for text, cell in zip(cells.texts, cells.numerals, strict=True)
        if mark in cell.values and (cell.unit or cell.footnote)
    ]
    name = cells.name
    if with_unit := [example for cell, example in dressed if cell.unit]:
        examples = dict.fromkeys(with_unit[:1] + [example for cell, example in dressed if cell.bracketed][:1])
        bare = any(not cell.unit and any(cell.values.values()) for cell in cells.numerals)
        rest = " Cells without the unit are taken to be in it too." * bare
        cells.table.tell("unit", name, f'"{name}" holds numbers with a unit: {", and ".join(examples)}.{rest}')
    if marked := {cell.footnote: example for cell, example in dressed if cell.footnote}:
        message = f'footnote marks in "{name}" are passed over ({first_few(marked)}): {next(iter(marked.values()))}.'
        cells.table.tell("footnote", name, message)


def shown_marks(table: "Table") -> set[str]:
    """The decimal marks that columns of plain numbers show or, failing those, columns with units."""
    plain: set[str] = set()
    with_units: set[str] = set()
    for _, column in table.frame.items():
        if not pd.api.types.is_numeric_dtype(column.dtype):
            texts = {cell.strip() for cell in column.head(5000) if isinstance(cell, str)}
            numerals = as_column([numeral(text) for text in texts if not table.is_missing(text)])
            if all(cell.values for cell in numerals):
                dressed = any(cell.unit or cell.footnote for cell in numerals)
                (with_units if dressed else plain).update(marks_shown(numerals))
    return plain or with_units
