"""How the table's rows cover the map, and which columns were taken as names."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mbym_jax.data.checks.evidence import Evidence
from mbym_jax.data.shaping.series import distinct, follows_from
from mbym_jax.data.totals.labels import crossed
from mbym_jax.errors import counted, first_few


def absent_areas(evidence: Evidence) -> Iterator[str]:
    dataset, source = evidence.dataset, evidence.table.source
    outcomes, areas = dataset.shape
    if (used := len(np.unique(dataset.area))) < areas / 2:
        yield f"{source} uses only {used} of the graph's {areas} areas. Check that the area column is the right one."
    if len(cells := np.setdiff1d(np.arange(outcomes * areas), dataset.cell)):
        absent = first_few(dict.fromkeys(dataset.graph.ids[cell % areas] for cell in cells))
        yield (
            f"{source} lacks a row for area {absent}. Such areas are predicted, at the mean covariates."
            f"{_if_tally(evidence)}"
        )


def shared_risks(evidence: Evidence) -> Iterator[str]:
    """With time or terms, an area has several rows as a rule. Only those that the model cannot tell apart stand out."""
    dataset, source = evidence.dataset, evidence.table.source
    if evidence.data.strata:
        return
    if not (dataset.effects or dataset.periods):
        if (most := np.bincount(dataset.cell).max()) > 1:
            yield (
                f"{source} has up to {most} rows for one area and outcome. They share that area's effect. "
                "If they are different diseases or periods, set outcome."
            )
    elif (most := np.bincount(evidence.risk).max()) > 1:
        alike = "area, outcome and period" if dataset.periods else "area and outcome"
        yield f"{source} has up to {most} rows for one {alike} that no term tells apart. They share one risk."


def absent_periods(evidence: Evidence) -> Iterator[str]:
    dataset = evidence.dataset
    if dataset.periods is None:
        return
    if absent := distinct(dataset.cell) * dataset.periods.size - distinct(dataset.cell, evidence.period):
        pairs = counted(absent, "pair")
        yield f"{evidence.table.source} has no row for {pairs} of an area and a period.{_if_tally(evidence)}"


def absent_strata(evidence: Evidence) -> Iterator[str]:
    """A tally of case records has no row where there was no case, and the people there are lost with it."""
    dataset, stratum, tally = evidence.dataset, evidence.stratum, _if_tally(evidence)
    names = list(evidence.data.strata or ())
    if not names and tally:
        # Without strata, a few names that vary within areas stand for them.
        roles = {evidence.table.find(name) for name in (evidence.data.time, evidence.data.outcome_column) if name}
        for name in evidence.modelled:
            codes = evidence.columns[name]
            is_grid = 4 * distinct(dataset.area, codes) > distinct(dataset.area) * distinct(codes)
            if name not in roles and is_grid and not follows_from(codes, crossed(dataset.cell, evidence.period)):
                names, stratum = [*names, name], crossed(stratum, codes)
    if not names or evidence.data.absent:
        return
    # Bands may change over the years, so only a tally is held to every stratum in every period.
    places = crossed(dataset.cell, evidence.period) if tally else dataset.cell
    outcomes = (dataset.outcome == outcome for outcome in range(len(dataset.outcomes)))
    possible = sum(distinct(places[rows]) * distinct(stratum[rows]) for rows in outcomes)
    if absent := possible - distinct(places, stratum):
        yield (
            f"{evidence.table.source} has no row for {absent:,} of the {possible:,} pairs of an area and a stratum "
            f"({', '.join(names)}), so any people there are not counted.{tally}"
        )


def _if_tally(evidence: Evidence) -> str:
    """The advice for absent rows, if several counts come down to 1 or 2 and none to 0."""
    if evidence.data.absent or (evidence.counts <= 2).sum() < 3 or (evidence.dataset.lower == 0).any():
        return ""
    return (
        " No count is 0. If rows are absent because they had no case, the risks come out too high: set "
        'absent = "zero", with a population_table that has them all.'
    )


def missing_responses(evidence: Evidence) -> Iterator[str]:
    if missing := int(np.isnan(evidence.dataset.lower).sum()):
        responses, verb = counted(missing, "missing response"), "are" if missing > 1 else "is"
        yield f"{evidence.table.source} has {responses}, which {verb} predicted."


def numbers_as_levels(evidence: Evidence) -> Iterator[str]:
    """Factors whose levels look like numbers, such as ``<0.5`` or ``3 visits``."""
    dataset, table, outcome = evidence.dataset, evidence.table, evidence.data.outcome_column
    names = dict.fromkeys(name for term in dataset.terms for name in re.findall(r"(?:^|:)([^:\[]+)\[", term))
    for name in names:
        column = table.find(name)
        if column is None or (outcome is not None and column == table.find(outcome)):
            continue
        levels = list(dict.fromkeys(table.texts(column)))
        numeric = [level for level in levels if re.fullmatch(r"\W*\d[\d.,]*(\D*|\s*[±(].*|/10+)", level)]
        if isinstance(table.column(column).dtype, pd.CategoricalDtype):
            # Whole numbers are the usual levels of a factor that was made on purpose.
            numeric = numeric if any(re.search(r"\d[.,]\d|[%$€£]", level) for level in numeric) else []
        decimals = any(re.fullmatch(r"-?\d+[.,]\d+", level) for level in numeric)
        if len(numeric) >= max(2 if decimals else 3, len(levels) / 2):
            yield (
                f'{table.source}: "{column}" is taken as a factor with {len(levels)} levels, although '
                f"{first_few(numeric, 3)} look like numbers. For a slope, make every cell a plain number. "
                f"If a factor is meant, write C({name})."
            )
