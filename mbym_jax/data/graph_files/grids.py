"""Adjacency matrices written out in full, with or without names for their rows and columns."""

import csv
import io
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.data.areas.ids import counts_areas, locate
from mbym_jax.data.graph_files.common import Links
from mbym_jax.errors import InputError, counted, first_few, notice, reading
from mbym_jax.graph.graph import as_label

Cells = list[list[str]]
_WORDS = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0, "": 0.0, ".": 0.0, "-": 0.0, "na": np.nan}


def split_cells(text: str) -> Cells:
    """The rows of delimited text, or of words between spaces."""
    lines = [line for line in text.split("\n") if line.strip() and not re.match(r'# |"?sep=."?$', line)]
    top = [re.sub(r'"[^"]*"|\[\d*,\d*\]', "", line) for line in lines[:20]]
    mark = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in top) > len(top)), " ")
    if mark == "," and any(re.search(r"\d +\d", line) for line in top) and not any(re.search(r",\d,", n) for n in top):
        mark = " "  # the commas are decimal
    lines = [line.strip() for line in lines] if mark == " " else lines
    try:
        return _trimmed([*csv.reader(io.StringIO("\n".join(lines)), delimiter=mark, skipinitialspace=True)])
    except csv.Error as error:
        raise InputError(f"{error}. A quotation mark may not be closed.") from None


def workbook_cells(path: Path, sheet: str | None) -> Cells:
    """The rows of a workbook's only sheet, or of the one named."""
    with reading(path, "an Excel workbook"):
        sheets = pd.read_excel(path, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    used = [name for name, frame in sheets.items() if frame.size]
    if (sheet is None and len(used) != 1) or sheet not in (None, *used):
        raise InputError(f"it has the sheets {first_few(sheets)}. Set layer to the one with the matrix.")
    return _trimmed(sheets[sheet or used[0]].map(as_label).to_numpy().tolist())


def _trimmed(rows: Cells) -> Cells:
    """Without empty rows and outer columns, and without titles above or notes below."""
    rows = [cells for cells in ([cell.strip() for cell in row] for row in rows) if any(cells)]
    wide = [at for at, cells in enumerate(rows) if sum(map(bool, cells)) > 1]
    if not wide:
        return rows
    # In a matrix that leaves its zeros blank, an island's row has only its name.
    named = {*rows[wide[0]]}
    rows = [cells for at, cells in enumerate(rows) if wide[0] <= at and (at <= wide[-1] or max(cells) in named)]
    while not any(cells[0] for cells in rows):
        rows = [cells[1:] for cells in rows]
    width = max(len(cells) - next(at for at, cell in enumerate(reversed(cells)) if cell) for cells in rows)
    return [cells[:width] for cells in rows]


@lru_cache(maxsize=1024)
def _value(cell: str) -> float | None:
    try:
        return _WORDS[cell.lower()] if cell.lower() in _WORDS else float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


def _distinct(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cells)


def _layout(rows: Cells) -> tuple[bool, int] | None:
    """Whether there is a header, and how many columns of names, if that leaves a square."""
    if len(rows) < 2:
        return None
    top, width = rows[0], max(map(len, rows))
    header = len(rows) > width or any(_value(cell) is None for cell in top[1:])
    if len(rows) == width and not header:
        # Under a corner that holds a number, only a body of 0 and 1 shows that the first row holds ids.
        binary = width > 3 and all(_value(cell) in (0, 1) for cells in rows[1:] for cell in cells[1:])
        corner = not top[0] or _value(top[0]) is None or len(top) < width
        header = _distinct(top[1:]) and (corner or binary)
    size = len(rows) - header
    names = width - size
    if not 0 <= names <= 1 + 2 * header or (header and not (len(top) >= size and _distinct(top[-size:]))):
        return None
    if names and not _distinct([cells[0] for cells in rows[header:]]) and all(_value(r[0]) is not None for r in rows):
        return None
    return header, names


def read_cells(rows: Cells) -> Links | None:
    """The matrix in ``rows``, or None if they have not the shape of one."""
    if (layout := _layout(rows)) is None:
        return None
    header, names = layout
    body = rows[header:]
    size = len(body)
    columns = rows[0][-size:] if header else None
    # Beside the ids there may be R's row numbers, or the areas' names.
    choices = [[cells[at] if at < len(cells) else "" for cells in body] for at in reversed(range(names))]
    labels = max(choices, key=lambda names: np.sum(_columns_at(columns or names, names) >= 0), default=None)
    if names > 1 and any(_value(cell) is not None for cell in choices[0]) and not _distinct(choices[0]):
        return None
    lower = all(not any(cells[names + at + 1 :]) for at, cells in enumerate(body))
    upper = all(not any(cells[names : names + at]) for at, cells in enumerate(body))
    parts = []
    for at, cells in enumerate(body):
        place = f'the row of "{labels[at]}"' if labels else f"row {at + 1} of the matrix"
        values = [_value(cell) for cell in cells[names:]]
        if len(values) < (at if lower else size):
            raise InputError(f"{place} has {counted(len(values), 'value')}, and there are {size:,} areas.")
        if None in values:
            raise InputError(f'{place} holds "{cells[names + values.index(None)][:40]}", which is not a number.')
        parts.append(sparse.csr_array(np.pad(np.array(values, dtype=float), (0, size - len(values)))[None]))
    matrix = sparse.vstack(parts, format="csr")
    if lower != upper:
        notice("Only one triangle of the adjacency matrix is filled in, so it was mirrored.")
        matrix = matrix + matrix.T - sparse.diags_array(matrix.diagonal())
    return named_matrix(matrix, labels, columns)


def _counting(names: Sequence[str]) -> bool:
    """Whether names only count, as 1, V1, X1 and [,1] do."""
    return counts_areas([re.sub(r"(?i)^(v|x|\.\.\.|col(umn)? ?|\[,?)|,?\]$", "", name) for name in names])


def _without_x(names: Sequence[str]) -> list[str]:
    return [re.sub(r"^X(?=\d)", "", name) for name in names]


def _columns_at(columns: Sequence[str], rows: Sequence[str]) -> np.ndarray:
    """The row that each column is named after, or -1."""
    if not _distinct(rows):
        return np.full(len(columns), -1)
    return max((locate(names, rows) for names in (columns, _without_x(columns))), key=lambda at: np.sum(at >= 0))


def _mirrored(matrix: sparse.csr_array) -> bool:
    pattern = matrix != 0
    return not (pattern != pattern.T).nnz and len(set(pattern.diagonal())) == 1


def named_matrix(matrix: sparse.sparray, rows: Sequence[str] | None, columns: Sequence[str] | None) -> Links:
    """A square matrix with its columns in the order of its rows, and the ids that their names give."""
    matrix = sparse.csr_array(matrix)
    rows, columns = ([as_label(name) for name in names] if names else None for names in (rows, columns))
    if rows and columns and _distinct(rows):
        at = _columns_at(columns, rows)
        counts = _counting(rows) or _counting(columns)
        if sorted(at) == list(range(len(rows))):
            ordered = matrix[:, np.argsort(at)]
            # Numeric codes on one side and a mere count on the other match by accident.
            if not counts or _mirrored(ordered) or not _mirrored(matrix):
                return Links(ordered, rows)
        elif not counts and ((at >= 0).any() or not _mirrored(matrix)):
            odd = [name for name, row in zip(columns, at, strict=True) if row < 0 or np.sum(at == row) > 1]
            raise InputError(f"the column {first_few(odd)} has no row of its name. Give rows and columns the same ids.")
        elif not counts:
            notice("The matrix's rows and columns have different names. Those of the rows are taken as the ids.")
    if rows and not (_counting(rows) and columns and not _counting(columns)):
        return Links(matrix, None if rows[0] == "[1,]" else rows)
    if not columns or (_counting(columns) and not columns[0].isdigit()):
        return Links(matrix, None)
    if all(re.match(r"X\d", name) for name in columns):
        notice(f'The X that R puts before a numeric column name was dropped from the ids, as in "{columns[0]}".')
        columns = _without_x(columns)
    return Links(matrix, columns)
