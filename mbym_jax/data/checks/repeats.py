"""Rows and counts that a table has more than once."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mbym_jax.data.checks.evidence import Evidence
from mbym_jax.data.checks.overview import cases_in
from mbym_jax.data.shaping.conditions import rows_key
from mbym_jax.data.shaping.series import column_codes, distinct, follows_from, telling_apart
from mbym_jax.data.totals.labels import crossed
from mbym_jax.data.totals.sums import CERTAIN
from mbym_jax.errors import counted, figure, first_few


def repeated_rows(evidence: Evidence) -> Iterator[str]:
    """Copies, in a table that otherwise has one row for each label. Records of single people repeat by right."""
    dataset, table, data = evidence.dataset, evidence.table, evidence.data
    cells = crossed(evidence.risk, evidence.stratum)
    if distinct(cells) == len(table) or len(np.unique(dataset.lower)) < 3:
        return
    copies = pd.Index(crossed(cells, *column_codes(table).values())).duplicated()
    labels = crossed(cells, *evidence.columns.values())
    if copies.any() and distinct(labels) == len(table) - copies.sum() and _beyond_chance(evidence, copies):
        yield (
            f"{table.source}: {counted(int(copies.sum()), 'row repeats', 'rows repeat')} an earlier one in every "
            f"column{_where(evidence, copies)}. To count each once, set {rows_key(data.rows, '!duplicated()')}."
        )
    elif data.strata and data.population:
        # Two versions of one figure, such as a provisional and a final one, have the same people.
        again = pd.Index(crossed(cells, pd.factorize(table.texts(data.population))[0])).duplicated()
        if again.any() and 2 * distinct(cells) > len(table) and _beyond_chance(evidence, again):
            yield (
                f"{table.source}: {counted(int(again.sum()), 'row has', 'rows have')} the area, stratum and population "
                f"of an earlier one{_where(evidence, again)}. Those people are counted twice. If the rows are two "
                "versions of one figure, choose between them with rows."
            )


def _beyond_chance(evidence: Evidence, repeats: np.ndarray) -> bool:
    """A row for each person or event has no exposure, or an exposure of 1."""
    if evidence.data.exposure_column is not None:
        return bool((evidence.table.parse(evidence.data.exposure_column)[0][repeats] != 1).any())
    return bool(np.nanmax(abs(evidence.dataset.lower[repeats]), initial=0) > 2 or evidence.dataset.offset is not None)


def _where(evidence: Evidence, rows: np.ndarray) -> str:
    dataset, table = evidence.dataset, evidence.table
    places = f"area {first_few(dict.fromkeys(dataset.graph.ids[at] for at in dataset.area[rows]))}"
    for name in filter(None, (*(evidence.data.strata or ()), evidence.data.time)):
        places += f"; {name} {first_few(dict.fromkeys(table.texts(name)[rows]))}"
    has_counts = not np.isnan(evidence.counts[rows]).all()
    cases = f", with {cases_in(dataset.lower[rows], dataset.upper[rows])} cases" if has_counts else ""
    return f"{cases} ({places}; first in row {table.lines[rows][0]})"


def copied_counts(evidence: Evidence) -> Iterator[str]:
    """A join of counts with a finer table copies each count to every stratum, period or outcome."""
    dataset, table, data = evidence.dataset, evidence.table, evidence.data
    known = evidence.counts > 0
    if len(np.unique(evidence.counts[known])) < 3:
        return
    stated = [table.find(name) for name in (*(data.strata or ()), data.time, data.outcome_column) if name]
    labels = {name: codes for name, codes in evidence.columns.items() if name in stated}
    few = {name: codes for name, codes in evidence.columns.items() if codes.max() < len(table) / 2}
    labels |= telling_apart(crossed(dataset.area, *labels.values()), few)

    def is_copied(over: list[str]) -> bool:
        group = crossed(dataset.area, *(codes for name, codes in labels.items() if name not in over))
        counts = pd.Series(evidence.counts).groupby(group).agg(["min", "max", "count"]).query("count > 1 and max > 0")
        same = counts[counts["min"] == counts["max"]]
        # This is minus the log of the chance that Poisson counts agree so.
        weight = ((same["count"] - 1) * np.log1p(2 * np.pi * same["max"]) / 2).sum()
        return len(same) >= 0.95 * len(counts) and weight > CERTAIN

    over = [name for name, codes in labels.items() if not follows_from(codes, dataset.area) and is_copied([name])]
    if over:
        group = crossed(dataset.area, *(codes for name, codes in labels.items() if name not in over))
        once = pd.Series(evidence.counts).groupby(group).max().sum()
        yield (
            f'{table.source}: "{dataset.response_name}" is the same for every value of {first_few(over)} in each area, '
            f"as if a join had copied it. The fit counts {figure(np.nansum(evidence.counts))} cases, and there may be "
            f"only {figure(once)}. If so, give each count one row, with all the people that it comes from."
        )
