"""Read a column as numbers. Its cells together settle the decimal mark and the unit."""

import re
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.data.tables.numerals import Numeral, as_column, marks_shown, numeral
from mbym_jax.errors import first_few
from mbym_jax.graph.graph import as_label

_WHICH_MARK = 'may hold decimals or thousands. Set decimal = "." or decimal = "," to say which mark is the decimal.'
# The names of columns that seldom have decimals.
_COUNTS = re.compile(
    r"(total.?)?(pop|popula\w+|pob|poblaci.n|popolazione|bev.lkerung|einwohner|inwoners|(in)?h?abitant\w+|residents"
    r"|deaths|cases|births|casos|muertes|defunciones|.bitos|gestorbene|f.lle)[\d_ ]*",
    re.IGNORECASE,
)


class Context(NamedTuple):
    """What a column needs of its table.

    Attributes
    ----------
    decimal, usual_decimal
        The decimal mark if the user stated it, and the one to assume when no cell shows it.
    marks
        Gives the decimal marks that the table's columns show. It reads them all, so it is called only if need be.
    refuse, tell
        Name the first row of a mask in an error, and give a notice on a topic.
    """

    name: str
    decimal: str | None
    usual_decimal: str | None
    marks: Callable[[], set[str]]
    is_missing: Callable[[str], bool]
    refuse: Callable[[np.ndarray, str], None]
    tell: Callable[[str, str], None]


class NumberColumn(NamedTuple):
    """Each row's number or NaN, whether its cell holds other text, and whether it has a unit."""

    values: np.ndarray
    other_text: np.ndarray
    has_unit: np.ndarray


class _Cells(NamedTuple):
    """A column's distinct cells, and each row's position among them."""

    context: Context
    texts: list[str]
    numerals: list[Numeral]
    codes: np.ndarray

    def rows(self, flags: list[bool]) -> np.ndarray:
        return np.array([*flags, False])[self.codes]

    def refuse(self, flags: list[bool], problem: str) -> None:
        self.context.refuse(self.rows(flags), problem)


def read_numbers(column: pd.Series, context: Context) -> NumberColumn:
    """Read a column that holds text, with a notice of any unit or footnote mark that is taken off."""
    codes, distinct = pd.factorize(column.astype(object))
    texts = [as_label(cell) for cell in distinct]
    missing = [context.is_missing(text) for text in texts]
    numerals = [
        Numeral({}) if gap else _read(cell, text) for cell, text, gap in zip(distinct, texts, missing, strict=True)
    ]
    cells = _Cells(context, texts, as_column(numerals), codes)
    _check_units(cells)
    mark = context.decimal or _decimal_mark(cells)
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
        len(set(units) - {""}) == 1 and any(cell.is_money and " " not in cell.unit for cell in sized.values())
    ):
        return
    usual = pd.Series(units).value_counts().index[0]
    example = next(cells.texts[at] for at, cell in sized.items() if cell.unit == usual)
    cells.refuse(
        [at in sized and cell.unit != usual for at, cell in enumerate(cells.numerals)],
        f'is not a number in the same unit as "{example}". Give the whole column in one unit.',
    )


def _decimal_mark(cells: _Cells) -> str:
    shown = marks_shown(cells.numerals)
    if len(shown) == 2:
        commas = [set(cell.values) == {","} for cell in cells.numerals]
        cells.refuse(commas, "has a decimal comma, and other cells of its column have a point.")
    if len(shown) == 1:
        return shown.pop()
    twofold = [len(set(cell.values.values())) > 1 for cell in cells.numerals]
    if not any(twofold):
        return "."
    elsewhere = cells.context.marks()
    used = {mark for text, flag in zip(cells.texts, twofold, strict=True) if flag for mark in ".," if mark in text}
    money = {cell.unit for cell in cells.numerals if cell.is_money and " " not in cell.unit}
    # Sums of money seldom have three decimals, but prices in dollars and pounds may.
    if money and used == {","} and (money <= set("$£") or elsewhere != {","}):
        return "."
    if money and used == {"."} and not money <= set("$£") and elsewhere != {"."}:
        return ","
    if used == {"."} and elsewhere != {","}:
        _check_thousands(cells, twofold, is_settled=bool(elsewhere))
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    if cells.context.usual_decimal and not elsewhere:
        twofold = [flag and "," in text for text, flag in zip(cells.texts, twofold, strict=True)]
    cells.refuse(twofold, _WHICH_MARK)
    return "."


def _check_thousands(cells: _Cells, dotted: list[bool], is_settled: bool) -> None:
    """Refuse or name a column that looks like 2.969 and 233, in a file where the point is the likelier decimal mark.

    ``is_settled`` says that another column does have decimal points.
    """
    sizes = np.array([abs(cell.values.get(".", 0)) for cell in cells.numerals])
    texts = list(compress(cells.texts, dotted))
    largest_whole = sizes[~np.array(dotted)].max(initial=0)
    has_whole = 0 < largest_whole < 1000
    # Whoever writes 1.250 for a decimal also writes 233.000, and rounding leaves two decimals more often than none.
    keeps_zeros = any(re.search(r"\.\d\d0", text) for text in texts)
    is_likely = has_whole and (keeps_zeros or len(texts) >= 20 or largest_whole > max(20, np.median(sizes[dotted])))
    if is_likely and not is_settled:
        cells.refuse(dotted, _WHICH_MARK)
    name = cells.context.name
    if is_likely or _COUNTS.fullmatch(name) or (has_whole and not is_settled):
        remedy = "remove them" if is_settled else 'set decimal = ","'
        message = f'"{texts[0]}" in "{name}" is read with a decimal point. If its points mark thousands, {remedy}.'
        cells.context.tell("thousands", message)


def _describe(cells: _Cells, mark: str) -> None:
    dressed = [
        (cell, f'"{text}" is read as {cell.values[mark]:.12g}')
        for text, cell in zip(cells.texts, cells.numerals, strict=True)
        if mark in cell.values and (cell.unit or cell.footnote)
    ]
    name = cells.context.name
    if with_unit := [example for cell, example in dressed if cell.unit]:
        examples = dict.fromkeys(with_unit[:1] + [example for cell, example in dressed if cell.bracketed][:1])
        bare = any(not cell.unit and any(cell.values.values()) for cell in cells.numerals)
        rest = " Cells without the unit are taken to be in it too." if bare else ""
        cells.context.tell("unit", f'"{name}" holds numbers with a unit: {", and ".join(examples)}.{rest}')
    if marked := {cell.footnote: example for cell, example in dressed if cell.footnote}:
        message = f'footnote marks in "{name}" are passed over ({first_few(marked)}): {next(iter(marked.values()))}.'
        cells.context.tell("footnote", message)


def shown_marks(frame: pd.DataFrame, is_missing: Callable[[str], bool]) -> set[str]:
    """The decimal marks that columns of plain numbers show or, failing those, columns with units."""
    plain: set[str] = set()
    with_units: set[str] = set()
    for _, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column.dtype):
            texts = {cell.strip() for cell in column.head(5000) if isinstance(cell, str)}
            numerals = as_column([numeral(text) for text in texts if not is_missing(text)])
            if all(cell.values for cell in numerals):
                dressed = any(cell.unit or cell.footnote for cell in numerals)
                (with_units if dressed else plain).update(marks_shown(numerals))
    return plain or with_units
