"""Read one sheet of a workbook."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from mbym_jax.data.files.text import format_of
from mbym_jax.data.tables.headers import has_key
from mbym_jax.data.tables.layout import under_header
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, first_few, nearest, reading

WORKBOOK_FORMATS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def read_workbook(raw: bytes, source: str, key: str | None, sheet: str | None) -> Table:
    """The table on ``sheet``, or else on the one sheet that has the column ``key``."""
    # calamine reads an uncalculated formula as an empty cell, so it is used only where openpyxl cannot be.
    read = _openpyxl_cells if format_of(Path(source)) in (".xlsx", ".xlsm") else _calamine_cells
    return under_header(list(enumerate(read(raw, source, key, sheet), 1)), source, key)


def _choose(source: str, tops: Mapping[str, Sequence[Sequence[object]]], key: str | None, sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in tops:
            raise InputError(f'{source} has no sheet "{sheet}"{nearest(sheet, tops)}. It has {first_few(tops)}.')
        return sheet
    used = [name for name, top in tops.items() if any(cell not in (None, "") for row in top for cell in row)]
    keyed = {name: max(has_key(row, key) for row in tops[name]) for name in used}
    candidates = [name for name in used if keyed[name] == max(keyed.values())] or list(tops)[:1]
    if len(candidates) != 1:
        raise InputError(f"{source} has several sheets: {first_few(candidates)}. Set sheet to one of them.")
    return candidates[0]


def _openpyxl_cells(raw: bytes, source: str, key: str | None, sheet: str | None) -> list[list[object]]:
    import openpyxl

    with reading(source, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns about styles and extensions that it drops
        values, formulas = (openpyxl.load_workbook(io.BytesIO(raw), data_only=flag) for flag in (True, False))
    tops = {page.title: list(page.iter_rows(max_row=50, values_only=True)) for page in values.worksheets}
    sheet = _choose(source, tops, key, sheet)

    def shown(cell: openpyxl.cell.Cell) -> object:
        if cell.value is not None:
            return cell.value
        # A formula that was never calculated has no value, and must not pass for a missing count.
        written = formulas[sheet].cell(cell.row, cell.column)
        return written.value if written.data_type == "f" and cell.data_type == "n" else ""

    return [[shown(cell) for cell in cells] for cells in values[sheet].rows]


def _calamine_cells(raw: bytes, source: str, key: str | None, sheet: str | None) -> list[list[object]]:
    from python_calamine import CalamineWorkbook

    with reading(source, "a workbook"):
        try:
            with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
                pages = {
                    name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
                }
        except BaseException as error:
            if type(error).__name__ == "PanicException":  # Rust's, which is no Exception and cannot be imported
                raise ValueError(str(error)) from None
            raise
    sheet = _choose(source, {name: rows[:50] for name, rows in pages.items()}, key, sheet)
    return [list(cells) for cells in pages[sheet]]
