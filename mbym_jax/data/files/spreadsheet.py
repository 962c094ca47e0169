"""Write CSV files in which users' text stays text."""

import re

import pandas as pd

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


def as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def from_text(cell: str) -> str:
    """The inverse of ``as_text``."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def csv_text(frame: pd.DataFrame) -> str:
    """``frame`` as CSV, without its index."""
    texts = [name for name, column in frame.items() if not pd.api.types.is_numeric_dtype(column.dtype)]
    safe = frame.assign(**{name: frame[name].astype(object).map(as_text) for name in texts})
    return safe.rename(columns=as_text).to_csv(index=False, float_format="%.10g", lineterminator="\n")
