"""Periods that look like decimals, such as 2019.10, and so may have lost their last zero."""

import re
from collections.abc import Sequence

from mbym_jax.data.periods.spellings import CENTURY
from mbym_jax.data.periods.units import AmbiguousError

DECIMAL = re.compile(rf"({CENTURY}\d\d)[.,](\d\d?)", re.ASCII)
_PER_YEAR = {"months": 12, "weeks": 53, "epiweeks": 53, "yearweeks": 53}


def with_lost_zeros(texts: Sequence[str], unit: str) -> list[str]:
    """Write 2019.1 as 2019.10 where it is the tenth month or week, as its neighbours show."""
    matches = [match for text in texts if (match := DECIMAL.fullmatch(text))]
    if unit not in _PER_YEAR or len(matches) < len(texts) or any(text.endswith("0") for text in texts):
        return list(texts)
    is_padded = any(match[2].startswith("0") for match in matches)
    present = {(match[1], int(match[2])) for match in matches}
    most_tens, first_year = _PER_YEAR[unit] // 10, min(present)[0]

    def lost_its_zero(year: str, digits: str) -> bool:
        number = int(digits)
        if len(digits) == 2 or number > most_tens:
            return False
        if is_padded:
            return True
        starts_early = year != first_year or (year, most_tens + 1) in present
        goes_on = (year, 10 * number + 1) in present
        if starts_early and goes_on:
            raise AmbiguousError(
                f'"{year}.{number}" may stand for both {year}.{number} and {year}.{number}0, which are one number. '
                f'Write the periods as text, as in "{year}-0{number}" and "{year}-{number}0".'
            )
        return goes_on or (not starts_early and (year, 10 * number - 1) in present)

    return [f"{match[0]}0" if lost_its_zero(match[1], match[2]) else match[0] for match in matches]
