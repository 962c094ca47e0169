"""Read a table from text, a workbook, Parquet, a map's attributes, or a file of R, Stata, SPSS or SAS."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mbym_jax.data.files.r_objects import R_FORMATS, date_columns, read_r_object, to_frame
from mbym_jax.data.files.signatures import check_signature, recognise
from mbym_jax.data.files.text import existing_file, format_of
from mbym_jax.data.maps.polygons import MAP_FORMATS, read_map
from mbym_jax.data.tables.delimited import read_delimited
from mbym_jax.data.tables.labelled_files import LABELLED_FORMATS, read_labelled
from mbym_jax.data.tables.table import Table
from mbym_jax.data.tables.workbooks import WORKBOOK_FORMATS, read_workbook
from mbym_jax.errors import InputError, check_choice, notice, reading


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
    if kind in (*WORKBOOK_FORMATS, *LABELLED_FORMATS, ".parquet") and not _is_binary(path, kind):
        notice(f"{path} is a text file, whatever its name says, and is read as one.")
        kind = ".txt"
    if kind in WORKBOOK_FORMATS:
        result = read_workbook(path, key, sheet)
    elif kind in LABELLED_FORMATS:
        result = read_labelled(path, key, encoding)
    elif kind == ".parquet":
        with reading(path, "a Parquet file"):
            result = Table.from_frame(pd.read_parquet(path), str(path))
    elif kind in R_FORMATS:
        frame = read_r_object(path, "data.frame", sheet)
        result = replace(Table.from_frame(to_frame(frame, path), str(path)), dates=date_columns(frame))
    elif kind in (*MAP_FORMATS, ".dbf"):
        result = Table.from_frame(read_map(path, sheet), str(path))
    else:
        result = read_delimited(path, key, encoding)
    return replace(result, decimal=decimal)


def _is_binary(path: Path, kind: str) -> bool:
    """False for text under a binary format's suffix, as many sites export it. Another known format is refused."""
    if path.suffix.lower() == ".gz":
        raise InputError(f"{path} is a gzipped {kind} file. Unpack it first.")
    with path.open("rb") as file:
        ends = file.read(2**16)
        file.seek(max(file.tell(), path.stat().st_size - 2**16))
        ends += file.read()
    # A workbook that is cut short looks like any zip archive, and its reader says more.
    if not (kind in (".xlsx", ".xlsm", ".xlsb", ".ods") and ends.startswith(b"PK") and b"PK\x05\x06" not in ends):
        check_signature(ends, path, kind)
    is_text = ends.startswith((b"\xff\xfe", b"\xfe\xff")) or (0 not in ends and b"\n" in ends.replace(b"\r", b"\n"))
    return kind == ".por" or recognise(ends) is not None or not is_text
