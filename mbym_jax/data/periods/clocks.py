"""The dates that R, Stata, SPSS and SAS hold as numbers."""

from datetime import datetime

import pandas as pd

# The seconds in each clock's tick, and the day from which it counts.
_MOMENTS = {
    "R days": (86400, datetime(1970, 1, 1)),
    "R seconds": (1, datetime(1970, 1, 1)),
    "days": (86400, datetime(1960, 1, 1)),
    "seconds": (1, datetime(1960, 1, 1)),
    "milliseconds": (0.001, datetime(1960, 1, 1)),
    "SPSS seconds": (1, datetime(1582, 10, 14)),
}
# Stata counts these from the start of 1960, and gives every year 52 weeks.
COUNTED = {
    "halves": (2, "{}-H{}"),
    "quarters": (4, "{}-Q{}"),
    "months": (12, "{}-{:02}"),
    "weeks": (52, "{}-W{:02}"),
}


def as_dates(numbers: pd.Series, clock: str) -> pd.Series:
    """The moments that ``numbers`` stand for or, if ``clock`` is among ``COUNTED``, the names of their periods."""
    if clock in COUNTED:
        per_year, template = COUNTED[clock]
        return numbers.map(
            lambda count: template.format(1960 + int(count // per_year), int(count % per_year) + 1), na_action="ignore"
        )
    tick, origin = _MOMENTS[clock]
    seconds = tick * numbers.astype(float) + (origin - datetime(1970, 1, 1)).total_seconds()
    moments = pd.to_datetime(seconds, unit="s", errors="coerce")
    # R keeps a local midnight as a time in UTC, which summer time moves by an hour.
    days = moments.dt.round("D")
    is_midnight = (moments - days).max() - (moments - days).min() <= pd.Timedelta(hours=1)
    return days if is_midnight and days.nunique() == moments.nunique() else moments
