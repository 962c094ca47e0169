"""Write CSV files in which users' text stays text."""

import re
from pathlib import Path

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


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write ``frame`` without its index."""
    texts = [name for name, column in frame.items() if not pd.api.types.is_numeric_dtype(column.dtype)]
    safe = frame.assign(**{name: frame[name].astype(object).map(as_text) for name in texts})
    safe.rename(columns=as_text).to_csv(path, index=False, float_format="%.10g", lineterminator="\n")
