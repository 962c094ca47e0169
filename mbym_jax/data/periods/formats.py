"""Read periods as ``time_format`` says that they are written."""

import re
from collections.abc import Sequence
from datetime import datetime

from mbym_jax.data.periods.decimals import with_lost_zeros
from mbym_jax.data.periods.spellings import ISO_DAYS, NAMED, SPELLINGS, plain, without_shared_words
from mbym_jax.data.periods.units import MONDAY, Period, day_of, excel_day, first_year, week_of, year_from
from mbym_jax.errors import InputError

NAMED_FORMATS = (*NAMED, "excel", "number")
# strptime needs the zeros that a column of numbers has lost.
_NAMED_PATTERNS = {"%y": "years", "%Y.%m": "months", "%G.%V": "weeks", "%Y.%V": "weeks"}


def read_stated(time_format: str, texts: Sequence[str]) -> list[Period | None]:
    """Each of a column's distinct texts as a period, or None where it does not fit."""
    cells = [plain(text) for text in texts]
    time_format = _NAMED_PATTERNS.get(time_format, time_format)
    if time_format in NAMED:
        attempts = (with_lost_zeros(attempt, time_format) for attempt in (cells, without_shared_words(cells)))
        return max(map(NAMED[time_format].read_each, attempts), key=lambda periods: -periods.count(None))
    if time_format == "excel":
        periods = [excel_day(float(cell)) if re.fullmatch(r"[0-9]{1,6}(\.[0-9]+)?", cell) else None for cell in cells]
    elif "%" in time_format:
        periods = _by_pattern(time_format, texts)
        if time_format in SPELLINGS and None in periods:
            return SPELLINGS[time_format].read_each(cells)
    else:
        raise InputError(
            f'time_format = "{time_format}" should be a pattern such as "%d/%m/%Y", or one of '
            f"{', '.join(NAMED_FORMATS)}."
        )
    if "-%d-" in time_format or any(period and period.unit != "day" for period in periods):
        return periods
    # A cell that a spreadsheet holds as a date needs no format.
    return [period or date for period, date in zip(periods, ISO_DAYS.read_each(cells), strict=True)]


def _by_pattern(pattern: str, texts: Sequence[str]) -> list[Period | None]:
    """Read a pattern of ``strptime``, in which ``%q`` is a quarter."""
    lacks_day = not re.search("%[uwaA]", pattern)
    is_quarter, is_iso_week = "%q" in pattern, "%V" in pattern and lacks_day
    # A quarter is parsed as if it were a month, and a week as a day of the year: strptime lets any year have a week 53.
    pattern, monday = pattern.replace("%q", "%m"), ""
    if is_iso_week:
        pattern = pattern.replace("%V", "%j").replace("%G", "%Y").replace("%g", "%y")
    elif "%V" in pattern:
        pattern = pattern.replace("%Y", "%G")
    elif re.search("%[UW]", pattern) and lacks_day:
        pattern, monday = f"{pattern} %u", " 1"

    def parsed(text: str) -> datetime | None:
        try:
            return datetime.strptime(text + monday, pattern)
        except (ValueError, re.error):
            return None

    moments = [parsed(text) for text in texts]
    first = first_year([moment.year % 100 for moment in moments if moment])

    def period(moment: datetime) -> Period | None:
        year = year_from(first, moment.strftime("%y")) if "%y" in pattern else moment.year
        if is_quarter:
            return Period("quarter", 4 * year + moment.month) if moment.month <= 4 else None
        try:
            if is_iso_week:
                return week_of(year, moment.timetuple().tm_yday, MONDAY)
            return day_of(moment.replace(year=year))
        except ValueError:
            return None

    return [period(moment) if moment else None for moment in moments]
