"""Read a table from delimited text, a workbook, Parquet, a map's attributes or an R file."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.maps import MAP_FORMATS, read_map
from mbym_jax.data.r_files import R_FORMATS, read_r_object, to_frame
from mbym_jax.data.table import Table
from mbym_jax.data.text import existing_file, format_of, read_text
from mbym_jax.errors import InputError, check_choice, first_few, nearest, reading
from mbym_jax.graph.graph import as_label

Row = tuple[int, list[Any]]
DELIMITERS = "\t;,|"


def read_table(
    table: Any,
    key: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """A table, which may have no rows, from a data frame or a file.

    Parameters
    ----------
    key
        The name of a column, by which the header is found under any title.
    sheet
        Which sheet, layer or R object to read, when the file holds several.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if isinstance(table, pd.DataFrame):
        return replace(Table.from_frame(table), decimal=decimal)
    if not isinstance(table, str | Path):
        raise InputError(f"the table must be a data frame or a file's path, not {type(table).__name__}.")
    path = existing_file(table)
    kind = format_of(path)
    if kind in (".xls", ".ods", ".xlsb", ".numbers", ".sav", ".dta", ".sas7bdat"):
        raise InputError(f"{path}: {kind} files are not read. Save it as .xlsx or .csv.")
    if kind in (".xlsx", ".xlsm"):
        result = _read_workbook(path, key, sheet)
    elif kind == ".parquet":
        with reading(path, "a Parquet file"):
            result = Table.from_frame(pd.read_parquet(path), str(path))
    elif kind in R_FORMATS:
        result = Table.from_frame(to_frame(read_r_object(path, "data.frame", sheet), path), str(path))
    elif kind in (*MAP_FORMATS, ".dbf"):
        result = Table.from_frame(read_map(path, sheet), str(path))
    else:
        result = _read_delimited(path, key, encoding)
    return replace(result, decimal=decimal)


def _read_delimited(path: Path, key: str | None, encoding: str | None) -> Table:
    text = read_text(path, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    delimiter = declared[1] if declared else max(DELIMITERS, key=lambda mark: _fitness(text, mark, key))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}. A quotation mark may not be closed.") from None
    for line, cells in rows:
        # An unclosed quotation mark swallows the rows after it, and their areas would look unobserved.
        if any("\n" in cell and cell.count(delimiter) >= len(cells) - 1 > 0 for cell in cells):
            raise InputError(f"{path}, row {line}: a quotation mark is not closed.")
    return replace(_under_header(rows, str(path), key), usual_decimal=None if delimiter == ";" else ".")


def _fitness(text: str, delimiter: str, key: str | None) -> tuple[bool, int]:
    """Whether the delimiter sets the key column apart, and how many rows it cuts to one width."""
    lines = text[:100_000].split("\n")[:200]
    rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return any(key in set(map(as_label, cells)) for cells in rows if len(cells) > 1), max(widths.values(), default=0)


def _under_header(rows: list[Row], source: str, key: str | None) -> Table:
    """The rows below the header. Titles above it and empty rows are passed over."""
    rows = [(line, cells) for line, cells in rows if any(as_label(cell) for cell in cells)]
    if not rows:
        raise InputError(f"{source} has no rows.")
    names = [[as_label(cell) for cell in cells] for _, cells in rows[:50]]
    filled = [sum(map(bool, cells)) for cells in names]
    keyed = [at for at, cells in enumerate(names) if key in cells and filled[at] > 1]
    start = keyed[0] if keyed else next(at for at, count in enumerate(filled) if 2 * count > max(filled))
    header = names[start]
    body = rows[start + 1 :]
    named = max(at for at, name in enumerate(header) if name) + 1
    width = max(named, min([len(header), *(len(cells) for _, cells in body)]))
    for line, cells in body:
        if len(cells) < named or any(as_label(cell) for cell in cells[len(header) :]):
            raise InputError(
                f"{source}, row {line}: there are {len(cells)} cell(s), and the header has {named}. "
                "Look for a stray separator, a cut-off line or a note under the table."
            )
    frame = pd.DataFrame([cells[:width] for _, cells in body], columns=header[:width], dtype=object)
    return Table(frame, source, np.array([line for line, _ in body], dtype=int))


def _read_workbook(path: Path, key: str | None, sheet: str | None) -> Table:
    import openpyxl

    with reading(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns about styles and extensions that it drops
        values, formulas = (openpyxl.load_workbook(path, data_only=flag) for flag in (True, False))
    sheets = {page.title: page for page in values.worksheets}
    if sheet is None:
        tops = {name: list(page.iter_rows(max_row=50, values_only=True)) for name, page in sheets.items()}
        used = [name for name, top in tops.items() if any(cell is not None for row in top for cell in row)]
        keyed = [name for name in used if any(key in set(map(as_label, row)) for row in tops[name])]
        candidates = keyed or used or list(sheets)[:1]
        if len(candidates) != 1:
            raise InputError(f"{path} has several sheets: {first_few(candidates)}. Set sheet to one of them.")
        sheet = candidates[0]
    if sheet not in sheets:
        raise InputError(f'{path} has no sheet "{sheet}"{nearest(sheet, sheets)}. It has {first_few(sheets)}.')

    def shown(cell: Any) -> Any:
        if cell.value is not None:
            return cell.value
        # A formula that was never calculated has no value, and must not pass for a missing count.
        written = formulas[sheet].cell(cell.row, cell.column)
        return written.value if written.data_type == "f" and cell.data_type == "n" else ""

    rows = [(line, [shown(cell) for cell in cells]) for line, cells in enumerate(sheets[sheet].rows, 1)]
    return _under_header(rows, str(path), key)
