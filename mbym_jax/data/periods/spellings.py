"""The ways in which a period is written."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from mbym_jax.data.periods.units import MONDAY, SUNDAY, Period, day_of, first_year, week_of, year_from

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
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

# What the named groups of a pattern matched.
Parts = dict[str, str]


def plain(text: str) -> str:
    """``text`` in lower case, with one kind of dash, and without accents or a closing note such as "(provisional)"."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    text = " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())
    text = re.sub("[\u2010-\u2015\u2212]", "-", text).replace("\u2019", "'")
    text = re.sub(r"(?<=\d{4}) ?[pr]$", "", text)
    return re.sub(r"(?<=\d) ?(\*+|\([a-z ]+\)|\[[a-z][a-z\d ]*\])$", "", text)


def without_shared_words(cells: Sequence[str]) -> list[str]:
    """``cells`` less the words that open or close them all, such as "year ending" or "census"."""
    before_number, closing = r"^[a-z]\D*(?=\d)", r" [a-z ]+$"
    before_month = r"^[a-z\d/ ]*\b(?:ending|ended|commencing|ye|(?<=s )to) "
    for pattern in (before_number, before_month, closing):
        words = {tuple(re.findall(pattern, cell)) for cell in cells}
        if len(cells) > 1 and len(words) == 1:
            cells = [re.sub(pattern, "", cell) for cell in cells]
    return list(cells)


@dataclass(frozen=True)
class Spelling:
    """Patterns that may be mixed in one column of ``plain`` texts.

    Weeks start on ``first_day``. If that is None there is no calendar, and a year has a week 53 if the column has it.
    """

    patterns: tuple[str, ...]
    first_day: int | None = MONDAY

    def parts(self, cell: str) -> Parts:
        """The parts of the first pattern that fits, or nothing."""
        for pattern in self.patterns:
            if match := re.fullmatch(pattern, cell, re.ASCII):
                return {name: part for name, part in match.groupdict().items() if part}
        return {}

    def read_each(self, cells: Sequence[str]) -> list[Period | None]:
        """Each cell's period, or None where it does not fit or does not exist."""
        found = [self.parts(cell) for cell in cells]
        years = [parts["year"] for parts in found if parts]
        first = first_year([int(year) for year in years if len(year) < 4])
        long_years = {year_from(first, parts["year"]) for parts in found if parts.get("week") == "53"}
        periods: list[Period | None] = []
        for parts in found:
            try:
                periods.append(self._period(parts, year_from(first, parts["year"]), long_years) if parts else None)
            except ValueError:
                periods.append(None)
        return periods

    def read(self, cells: Sequence[str]) -> list[Period]:
        """Each cell's period if they all have one, and otherwise an empty list."""
        if not all(map(self.parts, cells)):
            return []
        periods = [period for period in self.read_each(cells) if period]
        return periods if len(periods) == len(cells) else []

    def _period(self, parts: Parts, year: int, long_years: set[int]) -> Period:
        """Raises ValueError for a period that does not exist."""
        if "next_year" in parts and year_from(year, parts["next_year"]) != year + 1:
            raise ValueError(parts["next_year"])
        if "quarter" in parts:
            return Period("quarter", 4 * year + (_ROMAN.get(parts["quarter"]) or int(parts["quarter"])))
        if "semester" in parts:
            return Period("half", 2 * year + int(parts["semester"]))
        if "week" in parts:
            week = int(parts["week"])
            if self.first_day is not None:
                return week_of(year, week, self.first_day)
            if not 1 <= week <= 53:
                raise ValueError(week)
            return Period("week", 52 * year + week + sum(long_year < year for long_year in long_years))
        if "last_month" in parts:
            return _span_of_months(parts, year)
        if "month" in parts:
            return _date(parts, year)
        last = year_from(year, parts["last"]) if "last" in parts else year
        if not 0 <= last - year <= (100 if len(parts.get("last", "")) == 4 else 30):
            raise ValueError(last)
        return Period("year", (year + last) / 2, last - year + 1)


def _month(text: str) -> int:
    month = int(text) if text.isdigit() else MONTHS.get(text, 0)
    if not 1 <= month <= 12:
        raise ValueError(text)
    return month


def _date(parts: Parts, year: int) -> Period:
    month = _month(parts["month"])
    if "day" not in parts:
        return Period("month", 12 * year + month)
    day, hour, minute, second = (int(parts.get(name, 0)) for name in ("day", "hour", "minute", "second"))
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    return day_of(datetime(year, month, day, hour, minute, second))


def _span_of_months(parts: Parts, last_year: int) -> Period:
    """A span that names one year ends in it, so "Nov-Jan 2020" starts in 2019."""
    month, last_month = _month(parts["month"]), _month(parts["last_month"])
    year = last_year if month <= last_month else last_year - 1
    if "first_year" in parts:
        year = year_from(last_year - 99, parts["first_year"])
    length = 12 * (last_year - year) + last_month - month + 1
    return day_of(datetime(year, month, 1))._replace(length=length)


CENTURY = r"(?:1[6-9]|2[01])"
_YEAR, _SHORT_YEAR = rf"(?P<year>{CENTURY}\d\d)", r"'?(?P<year>\d\d)"
_ANY_YEAR, _LOOSE_YEAR = r"(?P<year>\d{4}|\d\d)", r"'?(?P<year>\d{4}|\d\d?)"
_LAST, _TO = r"(?P<last>\d{4}|\d\d)", r" ?(?:[-/_]|to|bis|a) ?"
_FISCAL_YEAR = rf"(?:fy ?)?{_ANY_YEAR}(?:[-/](?P<next_year>\d{{4}}|\d\d))?"
_CLOCK = r"(?:[ t]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)? ?(?P<half>[ap]m)?"
_CLOCK += r" ?(?:z|utc|[+-]\d\d:?\d\d)?)?"
_WORD, _GAP, _MARK = r"(?P<month>[a-z]{3,10})\.?", r"(?:[ ,./_'-]*| de | of )", r"[-/_ .,:]"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>\d\d?)"
_ORDINAL = r"(?:st|nd|rd|th|er|e|eme|o)?[. ]*"
_WEEK_WORD = r"(?:w|wk|week|kw|se|ew|woche|semana|semaine|[suv](?=\d\d))"
_QUARTER_WORD = r"(?:[qtk]|qtr|quarter|quartal|trim|trimestre)\.?"
_HALF_WORD = r"(?:[hs]|half|halbjahr|semester|semestre)"
_WEEK, _BARE_WEEK = rf"{_WEEK_WORD} ?(?P<week>\d\d?)", r"(?P<week>\d\d?)"
_QUARTER, _BARE_QUARTER = r"(?P<quarter>[1-4]|i{1,3}|iv)", r"(?:0|kw0)?(?P<quarter>[1-4])"
_SEMESTER = r"(?P<semester>[12])"


def _either_order(year: str, part: str, gap: str = _GAP) -> tuple[str, str]:
    return f"{year}{gap}{part}", f"{part}{gap}{year}"


_CERTAIN_DAYS = (
    rf"(?P<year>\d{{4}})[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",
    rf"{_YEAR}-{_MONTH}-{_DAY} ?(?:/|-|to) ?\d{{4}}-\d\d-\d\d",
    rf"{_DAY}{_GAP}{_WORD}{_GAP}{_ANY_YEAR}{_CLOCK}",
    rf"{_WORD}{_GAP}{_DAY}[ ,/-]+{_ANY_YEAR}{_CLOCK}",
    rf"{_YEAR}{_GAP}{_WORD}{_GAP}{_DAY}",
)
_YEARS = (
    rf"(?:fy ?)?{_YEAR}(?:{_TO}{_LAST}|jj00)?",
    rf"(?:fy ?|')(?P<year>\d\d)(?:[-/]{_LAST})?",
    r"(?P<year>\d\d)/(?P<last>(?P<next_year>\d\d))",
    # Pooled financial years, such as 2016/17 - 18/19.
    rf"{_YEAR}/(?P<next_year>\d{{4}}|\d\d){_TO}{_LAST}/(?:\d{{4}}|\d\d)",
)
_MONTHS = (
    rf"{_YEAR}(?:[-/_ ]|[ -]?mm?){_MONTH}",
    rf"{_YEAR}\.(?P<month>\d\d)",
    rf"{_MONTH}[-/.]{_YEAR}",
    *_either_order(_YEAR, _WORD),
)
_QUARTERS = (
    *_either_order(_FISCAL_YEAR, rf"{_QUARTER_WORD} ?{_QUARTER}"),
    *_either_order(_FISCAL_YEAR, rf"{_QUARTER}{_ORDINAL}{_QUARTER_WORD}", r"(?:[ ,./_'-]+| de | of )"),
    rf"{_QUARTER}[qt]{_ANY_YEAR}",
    *_either_order(_YEAR, r"(?P<quarter>i{1,3}|iv)"),
)
_HALVES = (
    *_either_order(_FISCAL_YEAR, rf"{_HALF_WORD} ?{_SEMESTER}"),
    rf"{_SEMESTER}{_ORDINAL}{_HALF_WORD}{_GAP}{_FISCAL_YEAR}",
)
_WEEKS = (
    rf"{_YEAR}{_GAP}{_WEEK}",
    rf"{_WEEK}[ ,./_-]+{_YEAR}",
    rf"{_BARE_WEEK}{_ORDINAL}{_WEEK_WORD}{_GAP}{_YEAR}",
    rf"{_YEAR}{_MARK}?{_BARE_WEEK}",
    rf"{_BARE_WEEK}[-/]{_YEAR}",
)
ISO_DAYS = Spelling(_CERTAIN_DAYS)

# What a column may show without help, under the time_format that asks for it.
SPELLINGS = {
    "years": Spelling(_YEARS),
    "%Y-%m": Spelling(_MONTHS),
    "%b-%y": Spelling((rf"{_WORD}[ /'-]*(?P<year>\d\d)",)),
    "%d/%m/%Y": Spelling((*_CERTAIN_DAYS, rf"{_DAY}[-/.] ?{_MONTH}[-/.] ?{_ANY_YEAR}{_CLOCK}")),
    "%m/%d/%Y": Spelling((*_CERTAIN_DAYS, rf"{_MONTH}[-/]{_DAY}[-/]{_ANY_YEAR}{_CLOCK}")),
    "%y-%m-%d": Spelling((rf"(?P<year>\d\d)-{_MONTH}-{_DAY}",)),
    "quarters": Spelling(_QUARTERS),
    "halves": Spelling(_HALVES),
    "weeks": Spelling(_WEEKS),
    "epiweeks": Spelling(_WEEKS, SUNDAY),
}
SPANS_OF_MONTHS = Spelling(
    (rf"{_WORD}(?:{_GAP}(?P<first_year>\d{{4}}|\d\d))?{_TO}(?P<last_month>[a-z]{{3,10}})\.?{_GAP}{_ANY_YEAR}",)
)
# Dates that are written as one whole number.
CODES = {
    "dates": Spelling((rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",)),
    "months": Spelling((rf"{_YEAR}(?P<month>\d\d)",)),
    "spans of years": Spelling((rf"{_YEAR}{_LAST}",)),
    "quarters": Spelling((rf"{_YEAR}0?(?P<quarter>[1-4])",)),
}


def _numbered(part: str) -> tuple[str, ...]:
    """A year and a bare number. The year comes first, unless it has four digits and the first number has not."""
    return f"{_YEAR}{_MARK}?{part}", f"{_ANY_YEAR}{_MARK}?{part}", f"{part}{_MARK}{_YEAR}"


_STATED_WEEKS = (*_WEEKS, *_numbered(_BARE_WEEK), rf"{_SHORT_YEAR}{_GAP}{_WEEK}", rf"{_WEEK}[ ,./_'-]+{_ANY_YEAR}")
# Once the user has named the unit, a bare number will do for it, and two digits for the year.
NAMED = {
    "years": Spelling((*_YEARS, rf"{_YEAR}{_LAST}", rf"{_LOOSE_YEAR}(?:{_TO}{_LAST})?")),
    "halves": Spelling((*_HALVES, *_numbered(f"0?{_SEMESTER}"))),
    "quarters": Spelling((*_QUARTERS, *_numbered(_BARE_QUARTER))),
    "months": Spelling((*_MONTHS, *_numbered(_MONTH), *SPELLINGS["%b-%y"].patterns, rf"{_SHORT_YEAR}m{_MONTH}")),
    "weeks": Spelling(_STATED_WEEKS),
    "epiweeks": Spelling(_STATED_WEEKS, SUNDAY),
    "yearweeks": Spelling(_STATED_WEEKS, None),
}
