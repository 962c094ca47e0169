"""``cumulative``: from running totals to each period's count."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.data.ordering import Cells, in_order
from mbym_jax.data.response import count_ranges, read_counts
from mbym_jax.data.shaping.conditions import as_written, quoted, rows_key
from mbym_jax.data.shaping.series import series_of
from mbym_jax.data.tables.table import Table
from mbym_jax.data.term_rows import Levels
from mbym_jax.data.totals.labels import crossed
from mbym_jax.errors import InputError, counted, figure, first_few, notice
from mbym_jax.settings import DataSettings


class Steps(NamedTuple):
    """The pairs of rows in which one follows the other in a series."""

    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, period: np.ndarray) -> "Steps":
        order = np.lexsort((period, series))
        return cls(order[:-1], order[1:]).where(np.diff(series[order]) == 0)

    def where(self, chosen: np.ndarray) -> "Steps":
        return Steps(self.before[chosen], self.after[chosen])


def restarts(totals: np.ndarray, steps: Steps, periods: Levels) -> np.ndarray:
    """The periods in which the totals start again from 0, as they do with each year or season.

    Most series fall there. Unless a year turns, their sum also halves, and does not spring back as after a slip.
    """
    steps = steps.where(~np.isnan(totals[steps.before] + totals[steps.after]))
    before, after = totals[steps.before], totals[steps.after]
    falls, begun, old, new = (
        np.bincount(periods.row[steps.after], values, periods.size)
        for values in (after < before, before > 0, before, after)
    )
    years = [re.findall(r"(?:19|2[01])\d\d", name)[:1] for name in periods.names]
    turns = np.array([False] + [earlier != later for earlier, later in pairwise(years)])
    stays_low = (2 * new < old) & (np.append(new[1:], 0) < 0.9 * old) & (np.arange(periods.size) < periods.size - 1)
    return np.flatnonzero((falls > 0) & (2 * falls >= begun) & (turns | stays_low))


def differences(table: Table, wanted: np.ndarray, data: DataSettings, response: str) -> Table:
    """``table`` with each period's count in the rows of the mask ``wanted``. A fall gives a negative count."""
    used, time = table.without(~wanted), str(data.time)
    cells = Cells(used, time)
    used.refuse(cells.texts == "", time, "is a missing period. Fill it in, or remove the row.")
    periods = in_order(cells, data.time_format, is_time=True)
    series = series_of(used, data, response, periods.row)
    remedy = f"Keep one with rows, as {rows_key(data.rows, '!duplicated()')} does for exact copies."
    used.refuse(pd.Index(crossed(series, periods.row)).duplicated(), time, f"comes twice in one series. {remedy}")

    lower, upper = read_counts(used, response, data.suppressed, data.allows_fractions)
    steps = Steps.of(series, periods.row)
    anew = restarts((lower + upper) / 2, steps, periods)
    if len(anew):
        names = first_few(periods.names[at] for at in anew)
        notice(f'{table.source}: the running totals of "{response}" start again from 0 at {names}.')
    run = np.searchsorted(anew, periods.row, side="right")
    steps = steps.where(run[steps.before] == run[steps.after])
    low, high = _less_earlier(lower, upper, steps), _less_earlier(upper, lower, steps)
    low = np.where(high >= 0, low.clip(0), high)

    if data.absent is None:
        # What has gathered over a gap belongs to no one period.
        skipped = periods.row[steps.after] - periods.row[steps.before] > 1
        late = steps.after[skipped & (high[steps.after] > 0)]
        low[late] = high[late] = np.nan
    if lost := int((np.isnan(low) & ~np.isnan(lower)).sum()):
        notice(
            f'{table.source}: the running total before is not known for {counted(lost, "row")} of "{response}", '
            "so the count there is taken as missing."
        )
    _mention_backlog(low, periods, data, table.source)
    counts = pd.Series(low)
    if (ranges := low < high).any():
        counts = counts.astype(object)
        counts[ranges] = [f"{ends[0]:.0f}-{ends[1]:.0f}" for ends in zip(low[ranges], high[ranges], strict=True)]
    columns = {response: counts} | _running_exposure(used, data, steps)
    placed = {name: values.set_axis(np.flatnonzero(wanted)) for name, values in columns.items()}
    return replace(table, frame=table.frame.assign(**placed))


def _less_earlier(totals: np.ndarray, earlier: np.ndarray, steps: Steps) -> np.ndarray:
    counts = totals.copy()
    counts[steps.after] -= earlier[steps.before]
    return counts


def _running_exposure(table: Table, data: DataSettings, steps: Steps) -> dict[str, pd.Series]:
    """Tests or expected counts may be running totals too. People at risk do not grow so."""
    column = data.trials or data.expected
    if column is None or not table.find(column) or not len(steps.after):
        return {}
    totals = table.parse(column)[0]
    gains = _less_earlier(totals, totals, steps)
    if (gains < 0).any() or np.nansum(gains[steps.after]) < 0.5 * np.nansum(np.delete(totals, steps.after)):
        return {}
    notice(f'{table.source}: "{column}" grows as a running total does, so its differences are taken too.')
    return {str(table.find(column)): pd.Series(gains)}


def _mention_backlog(counts: np.ndarray, periods: Levels, data: DataSettings, source: str) -> None:
    """A download that starts late has all earlier cases in its first period."""
    first, *later = np.bincount(periods.row, np.nan_to_num(counts))
    if later and first > 3 * max(later[:3]) + 20:
        after_it = f"{as_written(str(data.time))} > {quoted(periods.names[0])}"
        if after_it not in (data.rows or ""):
            notice(
                f'{source}: the first period, "{periods.names[0]}", has {figure(first)} cases and the next has '
                f"{figure(later[0])}. If its totals hold earlier cases, set {rows_key(data.rows, after_it)}."
            )


def refuse_falls(table: Table, data: DataSettings, response: str) -> None:
    """Refuse the negative counts that ``differences`` has left in the rows to be fitted."""
    counts = count_ranges(table, response, data.suppressed)[0].lower
    if len(falls := np.flatnonzero(counts < 0)):
        row, name = falls[0], as_written(response)
        others = f" It falls in {counted(len(falls) - 1, 'more row')}." if len(falls) > 1 else ""
        raise InputError(
            f'{table.place(row, response)}: the running total of area "{table.texts(data.area)[row]}" falls by '
            f'{figure(-counts[row])} at "{Cells(table, str(data.time)).texts[row]}".{others} If that is a revision, '
            f"{rows_key(data.rows, f'{name} >= 0')} leaves out only the periods with a fall. The cases that were "
            f"taken back, {figure(-counts[falls].sum())} in all, then stay in their earlier periods."
        )
