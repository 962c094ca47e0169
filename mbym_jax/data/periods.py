"""Periods as people write them, to positions in time.

A column is read as a whole: a spelling counts only if it fits every cell, and two that fit must agree.
"""

import calendar
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from mbym_jax.errors import InputError

# English, Spanish, Portuguese, French, German and Italian, without accents.
_MONTH_NAMES = (
    "january enero janeiro janvier januar gennaio",
    "february febrero fevereiro fevrier februar febbraio",
    "march marzo marco mars marz mrz",
    "april abril avril aprile",
    "may mayo maio mai maggio",
    "june junio junho juin juni giugno",
    "july julio julho juillet juli luglio",
    "august agosto aout",
    "september septiembre setembro septembre settembre",
    "october octubre outubro octobre oktober ottobre",
    "november noviembre novembro novembre",
    "december diciembre dezembro decembre dezember dicembre",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_EXCEL_ORIGIN = datetime(1899, 12, 30)
_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_CLOCK = r"(?:[ t]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)? ?(?P<half>[ap]m)?"
_CLOCK += r" ?(?:z|utc|[+-]\d\d:?\d\d)?)?"
_ANY_YEAR, _WORD, _GAP = r"(?P<year>\d{4}|\d\d)", r"(?P<month>[a-z]{3,10})\.?", r"(?:[ ,./_-]*| de )"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>\d\d?)"
_WEEK, _QUARTER = r"(?:w|wk|week|kw|se|ew) ?(?P<week>\d\d?)", r"(?:q|t|qtr|quarter) ?(?P<quarter>[1-4])"


class Period(NamedTuple):
    """A position in ``unit`` from a fixed origin. A span of years lies at its middle, and has a ``length``."""

    unit: Literal["year", "half", "quarter", "month", "week", "day"]
    position: float
    length: int = 1


class Timeline(NamedTuple):
    """Each text's position in natural steps. ``labels`` replaces the texts, and ``remark`` tells of a choice."""

    values: np.ndarray
    labels: list[str] | None = None
    remark: str = ""


class AmbiguousError(InputError):
    """The column can be read in two ways."""


Reader = Callable[[str], Period | None]


def plain(text: str) -> str:
    """In lower case, with one kind of dash, and without accents or a closing note such as "(provisional)"."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    text = " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())
    return re.sub(r"(?<=\d) ?(\*+|\([a-z ]+\))$", "", re.sub("[\u2010-\u2015\u2212]", "-", text))


def _day(moment: datetime) -> Period:
    return Period("day", moment.toordinal() + (3600 * moment.hour + 60 * moment.minute + moment.second) / 86400)


def _week(year: int, week: int, first_day: int) -> Period:
    """Week 1 holds 4 January. ISO's weeks start on Monday (0), and epidemiological ones on Sunday (6)."""
    starts = [(day := date(own, 1, 4)).toordinal() - (day.weekday() - first_day) % 7 for own in (year, year + 1)]
    if not 1 <= week <= (starts[1] - starts[0]) // 7:
        raise ValueError(week)
    return Period("week", starts[0] // 7 + week)


def _period(parts: dict[str, str], first_day: int) -> Period:
    """From the named groups of a pattern. Raises ValueError for a date that does not exist."""
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "last" in parts:
        last = int(parts["last"]) if len(parts["last"]) == 4 else year + (int(parts["last"]) - year) % 100
        if not 0 <= last - year <= (100 if len(parts["last"]) == 4 else 30):
            raise ValueError(last)
        return Period("year", (year + last) / 2, last - year + 1)
    if "week" in parts:
        return _week(year, int(parts["week"]), first_day)
    if "quarter" in parts:
        return Period("quarter", 4 * year + int(parts["quarter"]))
    if "semester" in parts:
        return Period("half", 2 * year + int(parts["semester"]))
    if "month" not in parts:
        return Period("year", year)
    month = int(parts["month"]) if parts["month"].isdigit() else MONTHS.get(parts["month"], 0)
    hour, minute, second = (int(parts.get(key, 0)) for key in ("hour", "minute", "second"))
    hour = hour % 12 + 12 * (parts["half"] == "pm") if "half" in parts else hour
    moment = datetime(year, month, int(parts.get("day", 1)), hour, minute, second)
    return _day(moment) if "day" in parts else Period("month", 12 * year + month)


def _reader(*patterns: str, first_day: int = 0) -> Reader:
    compiled = [re.compile(pattern, re.ASCII) for pattern in patterns]

    def read(text: str) -> Period | None:
        for pattern in compiled:
            if match := pattern.fullmatch(text):
                try:
                    return _period({key: part for key, part in match.groupdict().items() if part}, first_day)
                except ValueError:
                    return None
        return None

    return read


_CERTAIN_DAYS = (
    rf"(?P<year>\d{{4}})[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",
    rf"{_YEAR}-{_MONTH}-{_DAY} ?(?:/|-|to) ?\d{{4}}-\d\d-\d\d",
    rf"{_DAY}{_GAP}{_WORD}{_GAP}{_ANY_YEAR}{_CLOCK}",
    rf"{_WORD}{_GAP}{_DAY}[ ,/-]+{_ANY_YEAR}{_CLOCK}",
    rf"{_YEAR}{_GAP}{_WORD}{_GAP}{_DAY}",
)
_WEEKS = (rf"{_YEAR}{_GAP}{_WEEK}", rf"{_WEEK}[ ,./_-]+{_YEAR}")
_YEARS = _reader(rf"(?:fy ?)?{_YEAR}(?: ?(?:[-/_]|to) ?(?P<last>\d{{4}}|\d\d))?")
_ISO_DAYS = _reader(*_CERTAIN_DAYS)
# Under the time_format that asks for each.
_SPELLINGS: dict[str, Reader] = {
    "years": _YEARS,
    "%Y-%m": _reader(
        rf"{_YEAR}(?:[-/_ ]|[ -]?m){_MONTH}",
        rf"{_YEAR}\.(?P<month>\d\d)",
        rf"{_MONTH}[-/.]{_YEAR}",
        rf"{_WORD}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_WORD}",
    ),
    "%b-%y": _reader(rf"{_WORD}[ /'-]*(?P<year>\d\d)"),
    "%d/%m/%Y": _reader(*_CERTAIN_DAYS, rf"{_DAY}[-/.] ?{_MONTH}[-/.] ?{_ANY_YEAR}{_CLOCK}"),
    "%m/%d/%Y": _reader(*_CERTAIN_DAYS, rf"{_MONTH}[-/]{_DAY}[-/]{_ANY_YEAR}{_CLOCK}"),
    "%y-%m-%d": _reader(rf"(?P<year>\d\d)-{_MONTH}-{_DAY}"),
    "quarters": _reader(
        rf"{_YEAR}{_GAP}{_QUARTER}", rf"{_QUARTER}{_GAP}{_YEAR}", rf"(?P<quarter>[1-4])[qt]{_GAP}{_YEAR}"
    ),
    "halves": _reader(rf"{_YEAR}{_GAP}[hs](?P<semester>[12])", rf"[hs](?P<semester>[12]){_GAP}{_YEAR}"),
    "weeks": _reader(*_WEEKS, rf"{_YEAR}[-/_ ]?(?P<week>\d\d?)"),
    "epiweeks": _reader(*_WEEKS, rf"{_YEAR}[-/_ ]?(?P<week>\d\d?)", first_day=6),
}
# Dates that are written as one whole number.
_CODES: dict[str, Reader] = {
    "dates": _reader(rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)"),
    "months": _reader(rf"{_YEAR}(?P<month>\d\d)"),
    "spans of years": _reader(rf"{_YEAR}(?P<last>\d\d|\d{{4}})"),
    "quarters": _reader(rf"{_YEAR}0?(?P<quarter>[1-4])"),
}
NAMED_FORMATS = ("years", "weeks", "epiweeks", "excel", "number")


def _all(read: Reader, texts: Sequence[str]) -> list[Period] | None:
    periods = []
    for text in texts:
        if (period := read(text)) is None:
            return None
        periods.append(period)
    return periods


def _excel(text: str) -> Period | None:
    if not re.fullmatch(r"\d{1,6}(\.\d+)?", text, re.ASCII):
        return _ISO_DAYS(text)
    return _day(_EXCEL_ORIGIN + timedelta(seconds=round(86400 * float(text))))


def _by_pattern(pattern: str, text: str) -> Period | None:
    """A pattern of ``strptime``. A cell that a spreadsheet holds as a date needs none."""
    is_week = re.search("%[VUW]", pattern) and not re.search("%[uwaA]", pattern)
    own = pattern.replace("%Y", "%G") if "%V" in pattern else pattern
    try:
        return _day(datetime.strptime(text + " 1" * bool(is_week), own + " %u" * bool(is_week)))
    except (ValueError, re.error):
        return None


def reader_of(time_format: str, texts: Sequence[str]) -> Reader:
    """What reads a cell under ``time_format``."""
    if time_format in NAMED_FORMATS:
        read = _excel if time_format == "excel" else _SPELLINGS[time_format]
        return lambda text: read(plain(text))
    if "%" not in time_format:
        raise InputError(
            f'time_format = "{time_format}" should be a pattern such as "%d/%m/%Y", or one of '
            f"{', '.join(NAMED_FORMATS)}."
        )
    strict = partial(_by_pattern, time_format)
    if time_format in _SPELLINGS and not _all(strict, texts):
        return lambda text: _SPELLINGS[time_format](plain(text))
    return lambda text: strict(text) or (None if "-%d-" in time_format else _ISO_DAYS(plain(text)))


def timeline(periods: Sequence[Period], relabel: bool = False) -> Timeline:
    """Years stay as they are, and other periods count their steps from the first."""
    counts = np.array([period.position for period in periods], dtype=float)
    if periods[0].unit != "day":
        return Timeline(counts if periods[0].unit == "year" else counts - counts.min())
    moments = [datetime.min + timedelta(seconds=round(86400 * (count - 1))) for count in counts]
    labels = [str(moment).removesuffix(" 00:00:00") for moment in moments] if relabel else None
    return Timeline(_natural_steps(moments, counts)[0], labels)


def _natural_steps(moments: Sequence[datetime], days: np.ndarray) -> tuple[np.ndarray, str]:
    """Dates in the longest of years, quarters, months, weeks and days on which they all fall."""
    if len(set(np.floor(days))) < len(set(days)):
        return days - days.min(), "days"
    days = np.floor(days) - np.floor(days).min()
    months = np.array([12 * moment.year + moment.month for moment in moments], dtype=float)
    months -= months.min()
    within = np.array([moment.day for moment in moments])
    lengths = np.array([calendar.monthrange(moment.year, moment.month)[1] for moment in moments])
    is_monthly = (within == np.minimum(within.max(), lengths)).all() or (within == lengths).all()
    is_weekly = not (days % 7).any()
    # The middle of a month, or its first working day, moves by a few days.
    is_nearly_monthly = len(set(months)) == len(set(days)) > 2 and np.ptp(within) <= 3
    if is_monthly or (is_nearly_monthly and not is_weekly):
        return months / next(step for step in (12, 3, 1) if not (months % step).any()), "months"
    return (days / 7, "weeks") if is_weekly else (days, "days")


def read_periods(texts: Sequence[str]) -> Timeline | None:
    """Distinct texts that are not all numbers, or None if no one spelling fits them."""
    cells = [plain(text) for text in texts]
    found = {name: periods for name, read in _SPELLINGS.items() if (periods := _all(read, cells))}
    if "years" in found and not _are_spans(found["years"]):
        del found["years"]
    if "years" in found or not _are_likely_weeks(cells):
        found = {name: periods for name, periods in found.items() if "weeks" not in name}
    if "years" in found and len({period.length for period in found["years"]}) == 1:
        found.pop("%Y-%m", None)  # 2009/10 and 2010/11 are not October and November
    if "weeks" in found:
        found.pop("epiweeks", None)
    if not found:
        return None
    (name, periods), *others = found.items()
    for other, rival in others:
        if rival != periods and len(texts) > 1:
            text = next(text for text, one, two in zip(texts, periods, rival, strict=True) if one != two)
            raise AmbiguousError(
                f'"{text}" can be read in two ways. Set time_format = "{_like(name, text)}" or '
                f'time_format = "{_like(other, text)}".'
            )
    if name == "%b-%y" and _may_be_days(periods, cells):
        raise AmbiguousError(f'"{texts[0]}" may end in a day or in a year. Set time_format = "%b-%d" or "%b-%y".')
    remark = ""
    if name == "epiweeks":
        remark = "its weeks are taken to start on Sunday, since it has a week 53 that the ISO calendar lacks."
    elif name == "weeks" and not re.search("[a-z]", cells[0]):
        remark = f'"{texts[0]}" is read as a year and a week.'
    return timeline(periods)._replace(remark=remark)


def _are_likely_weeks(cells: Sequence[str]) -> bool:
    """Without a letter, a number just past 12 may as well be a slip, or the code of a year's total."""
    return any(re.search(r"[a-z]|(?<=\d{4})\D?(1[5-9]|[2-5]\d)$", cell) for cell in cells)


def _may_be_days(periods: Sequence[Period], cells: Sequence[str]) -> bool:
    """Whether "Mar-19" and its like could be days, rather than a run of months."""
    months, ends = {period.position % 12 for period in periods}, {int(cell[-2:]) for cell in cells}
    is_run = len(months) > 1 and len(set(np.diff(np.unique([period.position for period in periods])))) == 1
    return len(months) < len(ends) and ends <= set(range(1, 32)) and not is_run


def _are_spans(periods: Sequence[Period]) -> bool:
    """Spans may overlap, as moving averages do, but none lies within another."""
    ends = np.array(sorted({(count - length / 2, count + length / 2) for _, count, length in periods}))
    return bool((np.diff(ends, axis=0) > 0).all())


def _like(time_format: str, text: str) -> str:
    """A pattern with the separator and the length of year that ``text`` has."""
    mark = re.search("[-/.]", text)
    pattern = re.sub("[-/]", mark[0], time_format) if mark else time_format
    return pattern if re.search(r"\d{4}", text) else pattern.replace("%Y", "%y")


def read_codes(texts: Sequence[str]) -> Timeline | None:
    """Distinct whole numbers that are dates, such as 201912 before 202001, or None if they are just numbers."""
    if len(texts) < 3 or not all(re.fullmatch(r"\d{5,8}", text, re.ASCII) for text in texts):
        return None
    remark = 'its numbers are read as {}. If they are plain numbers, make it the time and set time_format = "number".'
    if all(len(text) == 5 and 25_000 < int(text) < 60_000 for text in texts):
        days = np.array(list(map(float, texts)))
        if _natural_steps([_EXCEL_ORIGIN + timedelta(day) for day in days], days)[1] == "days":
            return None
        dates = timeline(_all(_excel, texts) or [], relabel=True)
        return dates._replace(remark=remark.format("Excel's dates"))
    found = {name: periods for name, read in _CODES.items() if (periods := _all(read, texts))}
    if len({period.length for period in found.get("spans of years", [])}) == 1:
        found = {"spans of years": found["spans of years"]}
    else:
        found.pop("spans of years", None)
    if "dates" not in found and len({text[:4] for text in texts}) == 1:
        return None  # within one year, every reading has the same steps
    weeks = _all(_SPELLINGS["weeks"], texts) or _all(_SPELLINGS["epiweeks"], texts)
    if not found and weeks and _are_likely_weeks(texts):
        found["weeks"] = weeks
    if len(found) > 1:
        raise AmbiguousError(
            f'"{texts[0]}" may end in a month, a quarter or a week. Set time_format = "%Y%m", "weeks" or "number", or '
            'write quarters as "2019 Q1".'
        )
    return next((timeline(own)._replace(remark=remark.format(name)) for name, own in found.items()), None)


def misfit(texts: Sequence[str]) -> tuple[str, str] | None:
    """A text that the best spelling does not fit, and one that it does, if it fits most of them."""
    tried = ([read(plain(text)) is not None for text in texts[:2000]] for read in _SPELLINGS.values())
    fits = max((own for own in tried if not all(own)), key=sum)
    return (texts[fits.index(False)], texts[fits.index(True)]) if 2 * sum(fits) >= len(fits) else None
