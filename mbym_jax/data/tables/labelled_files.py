"""Read the tables of Stata, SPSS and SAS, whose numbers may be codes for labels or for missing values."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mbym_jax.data.files.text import format_of
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, counted, first_few, notice, reading
from mbym_jax.graph.graph import as_label

LABELLED_FORMATS = {
    ".dta": ("read_dta", "a Stata file"),
    ".sav": ("read_sav", "an SPSS file"),
    ".zsav": ("read_sav", "an SPSS file"),
    ".por": ("read_por", "an SPSS portable file"),
    ".sas7bdat": ("read_sas7bdat", "a SAS data set"),
    ".xpt": ("read_xport", "a SAS transport file"),
}
_STATA_DATES = {
    "%-?t[cC]": "milliseconds",
    "%-?t?d": "days",
    "%-?tw": "weeks",
    "%-?tm": "months",
    "%-?tq": "quarters",
    "%-?th": "halves",
}
_SPSS_DATES = {"MOYR|QYR|WKYR|[AEJS]?DATE|YMDHMS": "SPSS seconds"}
_SAS_DATES = {
    r"DATETIME|DATEAMPM|DT[A-Z]|[BE]8601D[TNZ]|NLDATM": "seconds",
    r"YY|MMYY|MONYY|DDMMYY|MMDDYY|YEAR\d*\.?$|WEEK[UVW]|WEEKDAT|WORDDAT|DATE\d*\.?$|[BE]8601DA|NLDATE|JULIAN": "days",
}
_DATE_FORMATS = {
    ".dta": _STATA_DATES,
    **dict.fromkeys((".sav", ".zsav", ".por"), _SPSS_DATES),
    **dict.fromkeys((".sas7bdat", ".xpt"), _SAS_DATES),
}


def read_labelled(raw: bytes, source: str, key: str | None, encoding: str | None) -> Table:
    """The file's table. A column whose values all have labels is a factor, unless it is ``key``."""
    import pyreadstat

    suffix = format_of(Path(source))
    function, kind = LABELLED_FORMATS[suffix]
    read = getattr(pyreadstat, function)
    options = {"encoding": encoding} if encoding and suffix != ".por" else {}
    # A transport file does not count its rows, and only its records of 80 bytes show that it is whole.
    if suffix == ".xpt" and len(raw) % 80:
        raise InputError(f"{source} is cut short: a SAS transport file is made of records of 80 bytes.")
    with reading(source, kind):
        frame, about = read(io.BytesIO(raw), **options)
        coded = frame if suffix in (".por", ".xpt") else read(io.BytesIO(raw), user_missing=True, **options)[0]
    for name, count in (coded.notna() & frame.isna()).sum().items():
        if count:
            codes = first_few(map(as_label, coded[name][frame[name].isna()].dropna().unique()))
            notice(f'{source}: the file declares {codes} missing in "{name}" ({counted(count, "row")}).')
    area = key and Table.from_frame(frame, source).find(key)
    factors = [
        name for name, labels in about.variable_value_labels.items() if _label(frame, name, labels, area, source)
    ]
    if factors:
        notice(
            f"{source}: value labels are read in place of the codes of {first_few(factors)}. "
            f'The codes are in columns such as "{factors[0]}_code".'
        )
    return replace(Table.from_frame(frame, source), dates=_clocks(frame, about.original_variable_types, suffix))


def _clocks(frame: pd.DataFrame, formats: Mapping[str, str | None], suffix: str) -> dict[str, str]:
    """The clock of each column that is shown as dates, and that pyreadstat has left as numbers."""
    return {
        name: clock
        for name in frame.select_dtypes("number")
        for pattern, clock in _DATE_FORMATS[suffix].items()
        if re.match(pattern, formats.get(name) or "")
    }


def _label(frame: pd.DataFrame, name: str, labels: Mapping[float | str, str], area: str | None, source: str) -> bool:
    """Put a column's labels in place of its codes, if that is what they are for, and say whether it was done."""
    codes = sorted(frame[name].dropna().unique())
    shown = {code: as_label(labels[code]) for code in codes if as_label(labels.get(code, ""))}
    if len(shown) < len(codes) or not codes:
        if shown and name != area:
            pairs = first_few(f"{as_label(code)} = {label}" for code, label in shown.items())
            notice(
                f'{source}: only some values of "{name}" have labels ({pairs}), so its codes are read as they are. '
                "Declare any that are not true values with missing or suppressed."
            )
        return False
    if len(set(shown.values())) < len(shown):
        shown = {code: f"{label} ({as_label(code)})" for code, label in shown.items()}
    named = pd.Categorical(frame[name].map(shown), list(shown.values()))
    # Stata's encode numbers ids in the order of the alphabet, so labels that look like ids are the ids.
    replaced = name != area or all(re.fullmatch(r"\S*\d\S*", label) for label in shown.values())
    other = f"{name}_code" if replaced else f"{name}_label"
    if other not in frame.columns:
        frame[other] = frame[name] if replaced else named
    if replaced:
        frame[name] = named
    else:
        notice(f'{source}: the ids are the codes of "{name}". To match its labels instead, set area = "{other}".')
    return replaced
