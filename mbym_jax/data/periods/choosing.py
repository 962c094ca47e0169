"""Find the one reading that a column of periods allows, or say which ``time_format`` would settle it."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from mbym_jax.data.periods.decimals import DECIMAL, with_lost_zeros
from mbym_jax.data.periods.spellings import (
    CENTURY,
    CODES,
    NAMED,
    SPANS_OF_MONTHS,
    SPELLINGS,
    plain,
    without_shared_words,
)
from mbym_jax.data.periods.units import AmbiguousError, Period, Timeline, excel_day, natural_steps, timeline

_NOT_NUMBERS = 'its numbers are read as {}. If they are plain numbers, make it the time and set time_format = "number".'


def read_column(texts: Sequence[str]) -> Timeline | None:
    """The positions of a column's distinct texts, or None if they are plain numbers or names."""
    if line := _read_numbers(texts):
        return line
    if all(re.fullmatch(r"-?\d+([.,]\d+)?", text) for text in texts):
        # Of the other spellings only 12.2020 is a number, which may have become 12.202.
        is_month_first = all(re.fullmatch(r"\d\d?\.\d{3,4}", text) for text in texts)
        if is_month_first and any(re.search(r"\d{4}", text) for text in texts):
            return _read_spelled([re.sub(r"\.\d{3}$", r"\g<0>0", text) for text in texts])
        return None
    if line := _read_spelled(texts):
        return line
    cells = [plain(text) for text in texts]
    bare = without_shared_words(cells)
    return None if bare == cells else _read_numbers(bare) or _read_spelled(bare)


def _read_spelled(texts: Sequence[str]) -> Timeline | None:
    """Read distinct texts that are not all numbers, or give None if no one spelling fits them."""
    cells = [plain(text) for text in texts]
    found = {name: periods for name, spelling in SPELLINGS.items() if (periods := spelling.read(cells))}
    if "years" in found and not _are_spans(found["years"]):
        del found["years"]
    if "years" in found or not _are_likely_weeks(cells):
        found = {name: periods for name, periods in found.items() if "weeks" not in name}
    if "years" in found and _have_one_length(found["years"]):
        found.pop("%Y-%m", None)  # 2009/10 and 2010/11 are not October and November
    if "weeks" in found:
        found.pop("epiweeks", None)
    if not found:
        _check_week_53(texts, cells)
        spans = SPANS_OF_MONTHS.read(cells)
        return timeline(spans) if _have_one_length(spans) else None
    (name, periods), *others = found.items()
    for other, rival in others:
        if rival != periods and len(texts) > 1:
            text = next(text for text, one, two in zip(texts, periods, rival, strict=True) if one != two)
            raise _ask(text, [_like(name, text), _like(other, text)])
    if name == "%b-%y" and _may_be_days(periods, cells):
        raise AmbiguousError(f'"{texts[0]}" may end in a day or in a year. Set time_format = "%b-%d" or "%b-%y".')
    remark = _remark(name, texts[0])
    if name in ("%Y-%m", "weeks"):
        remark = _check_longer_units(texts, cells, "months" if name == "%Y-%m" else name, periods) or remark
    return timeline(periods)._replace(remark=remark)


def _remark(name: str, text: str) -> str:
    if name == "epiweeks":
        return "its weeks are taken to start on Sunday, since it has a week 53 that the ISO calendar lacks."
    if name == "weeks" and not re.search("[a-z]", plain(text)):
        return f'"{text}" is read as a year and a week.'
    return ""


def _ask(text: str, time_formats: Iterable[str]) -> AmbiguousError:
    choices = " or ".join(f'time_format = "{time_format}"' for time_format in time_formats)
    return AmbiguousError(f'"{text}" can be read in more than one way. Set {choices}.')


def _like(time_format: str, text: str) -> str:
    """Give a pattern the separator and the length of year that ``text`` has."""
    mark = re.search("[-/.]", text)
    pattern = re.sub("[-/]", mark[0], time_format) if mark else time_format
    return pattern if re.search(r"\d{4}", text) else pattern.replace("%Y", "%y")


def _positions(periods: Sequence[Period]) -> np.ndarray:
    return np.array([period.position for period in periods], dtype=float)


def _gaps(values: np.ndarray) -> np.ndarray:
    return np.diff(np.unique(values)).round(6)


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two readings give the same order and gaps, but for the size of a step."""
    return np.allclose((one - one.min()) * np.ptp(other), (other - other.min()) * np.ptp(one), rtol=0, atol=1e-6)


def _have_one_length(periods: Sequence[Period]) -> bool:
    return len({period.length for period in periods}) == 1


def _are_spans(periods: Sequence[Period]) -> bool:
    """Spans may overlap, as moving averages do, but none lies within another."""
    ends = np.array(sorted({(middle - length / 2, middle + length / 2) for _, middle, length in periods}))
    return bool((np.diff(ends, axis=0) > 0).all())


def _are_likely_weeks(cells: Sequence[str]) -> bool:
    """Without a letter, a number just past 12 may as well be a slip, or the code of a year's total."""
    late = r"(1[5-9]|[2-5]\d)"
    return any(re.search(rf"[a-z]|(?<=\d{{4}})\D?{late}$|^{late}[-/]\d{{4}}", cell) for cell in cells)


def _may_be_days(periods: Sequence[Period], cells: Sequence[str]) -> bool:
    """Whether "Mar-19" and its like could be days, rather than a run of months."""
    months, ends = {period.position % 12 for period in periods}, {int(cell[-2:]) for cell in cells}
    is_run = len(months) > 1 and len(set(_gaps(_positions(periods)))) == 1
    return len(months) < len(ends) and ends <= set(range(1, 32)) and not is_run


def _check_longer_units(texts: Sequence[str], cells: Sequence[str], unit: str, periods: Sequence[Period]) -> str:
    """Refuse months or weeks that never pass 4, and whose gaps would be different as quarters or halves.

    If they are still likelier than those, give a remark instead.
    """
    rivals = {name: _positions(rival) for name in ("halves", "quarters") if (rival := NAMED[name].read(cells))}
    rivals = {name: positions for name, positions in rivals.items() if not _agree(positions, _positions(periods))}
    # A leading zero speaks for months, unless the rival leaves no gap.
    is_padded = any(re.search(r"(?<!\d)0\d(?!\d)", cell) for cell in cells)
    if rivals and (not is_padded or any((_gaps(positions) == 1).all() for positions in rivals.values())):
        raise _ask(texts[0], [*rivals, unit])
    return f'it is read as {unit}. If they are quarters, set time_format = "quarters".' if rivals else ""


def _check_week_53(texts: Sequence[str], cells: Sequence[str]) -> None:
    """Refuse weeks that fit no calendar because of a week 53."""
    if not NAMED["yearweeks"].read(cells) or not SPELLINGS["weeks"].parts(cells[0]):
        return
    calendars = (NAMED[name].read_each(cells) for name in ("weeks", "epiweeks"))
    likelier = min(calendars, key=lambda periods: periods.count(None))
    if None in likelier:
        at = likelier.index(None)
        year = NAMED["weeks"].parts(cells[at])["year"]
        raise AmbiguousError(
            f'"{texts[at]}" does not exist, as {year} has no week 53 in the calendar of the other weeks. Correct it '
            'or, if the source does count such a week, set time_format = "yearweeks".'
        )


def _read_numbers(texts: Sequence[str]) -> Timeline | None:
    """Read distinct numbers that are dates, such as 201912 before 202001, or give None if they are just numbers."""
    if len(texts) < 2:
        return None
    if all(re.fullmatch(r"\d\d?", text, re.ASCII) for text in texts):
        return _short_years(texts)
    if all(map(DECIMAL.fullmatch, texts)):
        return _decimals(texts)
    if all(re.fullmatch(r"\d{4}", text, re.ASCII) for text in texts):
        _check_short_months(texts)
    if len(texts) < 3 or not all(re.fullmatch(r"\d{5,8}", text, re.ASCII) for text in texts):
        return None
    if all(len(text) == 5 and 22_000 < int(text) < 60_000 for text in texts):
        days = [excel_day(int(text)) for text in texts]
        if natural_steps(_positions(days))[1] == "days":
            return None
        return timeline(days, relabel=True)._replace(remark=_NOT_NUMBERS.format("Excel's dates"))
    return _whole_codes(texts)


def _as_dates(name: str, periods: Sequence[Period]) -> Timeline:
    return timeline(periods)._replace(remark=_NOT_NUMBERS.format(name))


def _short_years(texts: Sequence[str]) -> Timeline | None:
    """Numbers such as 98, 99, 00 and 01, which leave a wide hole unless they are years around 2000."""
    numbers = np.array([int(text) for text in texts])
    gaps = np.sort(_gaps(numbers))
    around_2000 = 100 - np.ptp(numbers)
    if not len(gaps) or gaps[-1] < 20 or around_2000 > 10 or gaps[-1] < 3 * max([around_2000, *gaps[:-1]]):
        return None
    if not any(re.fullmatch(r"0\d", text) for text in texts):
        raise _ask(max(texts, key=int), ["years", "number"])
    return _as_dates("years around 2000", NAMED["years"].read(texts))


def _decimals(texts: Sequence[str]) -> Timeline | None:
    """Numbers such as 2019.10, whose decimals may be a fraction of the year or count its months or weeks."""
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    highest = max(int(text[5:]) for text in texts)
    if highest > 53:
        return None
    for unit in ["months"] if highest <= 12 else ["weeks", "epiweeks"]:
        if periods := NAMED[unit].read(with_lost_zeros(texts, unit)):
            break
    else:
        if np.median(_gaps(numbers)) == 0.01:
            _check_week_53(texts, with_lost_zeros(texts, "weeks"))
        return None
    positions = _positions(periods)
    shows_zero = any(re.search(r"[.,](0\d|\d0)", text) for text in texts)
    if unit == "months" and shows_zero:
        return timeline(periods)._replace(remark=_check_longer_units(texts, texts, unit, periods))
    if np.ptp(np.floor(numbers)) == 0 and _agree(positions, numbers):
        return None
    if not (_gaps(positions) == 1).all():
        is_twelfths = np.allclose(12 * numbers, np.round(12 * numbers), rtol=0, atol=0.05)
        is_even = len(set(_gaps(numbers))) == 1 or not (_gaps(numbers) % 1).any()
        if shows_zero and _gaps(positions).min() == 1:
            return _as_dates(unit, periods)
        if is_twelfths or (is_even and np.ptp(np.floor(numbers)) > 0):
            return None
        longer = [name for name in ("halves", "quarters") if NAMED[name].read(texts)]
        raise _ask(texts[0], [*longer, unit, "number"])
    return _as_dates(unit, periods)


def _check_short_months(texts: Sequence[str]) -> None:
    """Refuse numbers such as 9811, 9812 and 9901, which turn over as a year and its month do."""
    numbers = {int(text) for text in texts}
    next_januaries = {(number + 89) % 10_000 for number in numbers if number % 100 == 12}
    if numbers & next_januaries and all(1 <= number % 100 <= 12 for number in numbers):
        raise _ask(texts[0], ["%y%m", "number"])


def _whole_codes(texts: Sequence[str]) -> Timeline | None:
    found = {name: periods for name, spelling in CODES.items() if (periods := spelling.read(texts))}
    spans = found.pop("spans of years", [])
    if _have_one_length(spans):
        found = {"spans of years": spans}
    if set(map(len, texts)) == {5, 6} and (units := [unit for unit in ("months", "weeks") if NAMED[unit].read(texts)]):
        raise _ask(texts[0], [*units, "number"])  # 20199 before 201910
    if "dates" not in found and len({text[:4] for text in texts}) == 1:
        return None  # within one year, every reading has the same steps
    if len(found) > 1:
        raise AmbiguousError(
            f'"{texts[0]}" may end in a month, a quarter or a week. Set time_format = "months", "quarters", "weeks" or '
            '"number".'
        )
    if found:
        ((name, periods),) = found.items()
        if name == "quarters":
            _check_longer_units(texts, texts, name, periods)
        return _as_dates(name, periods)
    weeks = SPELLINGS["weeks"].read(texts) or SPELLINGS["epiweeks"].read(texts)
    if weeks and _are_likely_weeks(texts):
        return _as_dates("weeks", weeks)
    _check_week_53(texts, texts)
    is_mostly_steps = np.median(_gaps(np.array([int(text) for text in texts]))) == 1
    if is_mostly_steps and all(re.fullmatch(rf"{CENTURY}\d\d([0-4]\d|5[0-4])", text) for text in texts):
        odd = max(texts, key=lambda text: int(text[4:]) or 100)
        raise AmbiguousError(
            f'"{odd}" stands among years with their months or weeks, and is not plainly either. Correct it, or set '
            + ('time_format = "weeks" or "number".' if weeks else 'time_format = "number".')
        )
    return None


def misfit(texts: Sequence[str]) -> tuple[str, str] | None:
    """A text that the best spelling does not fit, and one that it does, if it fits most of them."""
    cells = [plain(text) for text in texts[:2000]]
    tried = ([period is not None for period in spelling.read_each(cells)] for spelling in SPELLINGS.values())
    fits = max((fits for fits in tried if not all(fits)), key=sum)
    return (texts[fits.index(False)], texts[fits.index(True)]) if 2 * sum(fits) >= len(fits) else None
