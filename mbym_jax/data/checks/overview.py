"""The two lines with which a fit opens, for a person to hold against the source."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.response import ResponseKind
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import counted, figure
from mbym_jax.settings import DataSettings

MOST_OUTCOMES = 8


class RowCounts(NamedTuple):
    """What became of a file's rows. ``left_out`` has a count for each reason."""

    in_file: int
    stacked: int
    left_out: dict[str, int]
    added: int = 0


def overview(
    dataset: Dataset, table: Table, data: DataSettings, kinds: list[ResponseKind], counts: RowCounts
) -> tuple[str, str]:
    """A line on the rows, areas and periods, and one on the totals of each outcome."""
    totals = [_totals(dataset, table, data, kind, at) for at, kind in enumerate(kinds[:MOST_OUTCOMES])]
    if len(kinds) > MOST_OUTCOMES:
        totals.append(f"And {counted(len(kinds) - MOST_OUTCOMES, 'more outcome')}.")
    return _extent(dataset, Path(table.source).name, counts), " ".join(totals)


def cases_in(lower: np.ndarray, upper: np.ndarray) -> str:
    """The sum of some counts, which is a range if any is suppressed. Missing ones add nothing."""
    known = np.isfinite(upper)
    return " to ".join(dict.fromkeys(figure(ends[known].sum()) for ends in (lower, upper)))


def _extent(dataset: Dataset, source: str, counts: RowCounts) -> str:
    rows = f"Read {counted(counts.in_file, 'row')} of {source}"
    if counts.stacked != counts.in_file:
        rows += f", stacked as {counts.stacked:,}"
    rows += f": {len(dataset.area) - counts.added:,} used, {sum(counts.left_out.values()):,} left out"
    if reasons := [f"{count:,} {reason}" for reason, count in counts.left_out.items() if count]:
        rows += f" ({', '.join(reasons)})"
    if counts.added:
        rows += f", {counts.added:,} added with no case"

    used = len(np.unique(dataset.area))
    extent = counted(used, "area")
    if used < dataset.graph.n:
        extent += f" of the map's {dataset.graph.n:,}"
    if dataset.periods:
        names = dataset.periods.names
        extent += f", {counted(len(names), 'period')} ({' to '.join(dict.fromkeys([names[0], names[-1]]))})"
    return f"{rows}. {extent}."


def _totals(dataset: Dataset, table: Table, data: DataSettings, kind: ResponseKind, outcome: int) -> str:
    """Only the rows that have a response count, so that the cases and the people belong together."""
    name, rows = dataset.outcomes[outcome], (dataset.outcome == outcome) & ~np.isnan(dataset.lower)
    if kind.exposure == "none":
        values = table.parse(dataset.response_name)[0][rows]
        span = f"from {figure(values.min())} to {figure(values.max())}"
        return f"{name}: {counted(len(values), 'value')} {span}, with the mean {figure(values.mean())}."

    lower, upper, exposure = dataset.lower[rows], dataset.upper[rows], dataset.exposure[rows]
    cases = f"{name}: {cases_in(lower, upper)} cases"

    def ratio(total: float) -> str:
        return " to ".join(dict.fromkeys(figure(ends.sum() / total) for ends in (lower, upper)))

    if kind.exposure == "trials":
        return f"{cases} in {figure(exposure.sum())} trials, a crude rate of {ratio(exposure.sum() / 100)}%."
    if data.expected is not None:
        return f"{cases} for {figure(exposure.sum())} expected, a crude ratio of {ratio(exposure.sum())}."
    if data.population is not None:
        people = table.without(~rows).parse(data.population)[0].sum()
        periods = len(np.unique(dataset.periods.row[rows])) if dataset.periods else 1
        at_risk, unit = f"a population of {figure(people)}", ""
        if periods > 1:
            at_risk, unit = f"{at_risk} over all periods ({figure(people / periods)} in each, on average)", " a period"
        return f"{cases} in {at_risk}, a crude rate of {ratio(people / 1e5)} per 100,000{unit}."
    if dataset.offset is not None:
        with np.errstate(over="ignore"):
            total = np.exp(dataset.offset[rows]).sum()
        if 0 < total < np.inf:
            return f"{cases} in an exposure of {figure(total)} (the offset's), a crude rate of {ratio(total)}."
    return f"{cases}, or {ratio(len(lower))} a row."
