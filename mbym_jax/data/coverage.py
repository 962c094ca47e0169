"""Tell the user how the table's rows cover the map, and which columns were taken as names."""

import re

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.labels import crossed
from mbym_jax.errors import counted, first_few, notice


def describe_coverage(dataset: Dataset, source: str, stratified: bool) -> None:
    """Give notice of areas without a row, areas with several, and missing responses."""
    outcomes, areas = dataset.shape
    rows = np.bincount(dataset.cell, minlength=outcomes * areas)
    used = len(np.unique(dataset.area))
    if used < areas / 2:
        notice(f"{source} uses only {used} of the graph's {areas} areas. Check that the area column is the right one.")
    if (rows == 0).any():
        absent = dict.fromkeys(dataset.graph.ids[cell % areas] for cell in np.flatnonzero(rows == 0))
        notice(f"{source} lacks a row for area {first_few(absent)}. Such areas are predicted, at the mean covariates.")
    if dataset.effects or dataset.periods:
        _describe_periods(dataset, source, stratified)
    elif rows.max() > 1 and not stratified:
        notice(
            f"{source} has up to {rows.max()} rows for one area and outcome. They share that area's effect. "
            "If they are different diseases or periods, set outcome."
        )
    if missing := int(np.isnan(dataset.lower).sum()):
        notice(
            f"{source} has {counted(missing, 'missing response')}, which {'are' if missing > 1 else 'is'} predicted."
        )


def _describe_periods(dataset: Dataset, source: str, stratified: bool) -> None:
    """With time or terms, an area has several rows as a rule. Only those that the model cannot tell apart stand out."""
    periods, terms = dataset.periods, dataset.effects
    levels = [periods, *(factor.levels for term in terms for factor in term.factors)]
    levels += [copies for term in terms for copies in (term.by, term.loading)]
    columns = [dataset.cell, *(own.row for own in levels if own), *dataset.design.T]
    columns += [term.slope for term in terms if term.slope is not None]
    most = np.bincount(crossed(*(pd.factorize(column)[0] for column in columns))).max()
    if most > 1 and not stratified:
        alike = "area, outcome and period" if periods else "area and outcome"
        notice(f"{source} has up to {most} rows for one {alike} that no term tells apart. They share one risk.")
    if periods is None:
        return
    cells = np.unique(dataset.cell)
    if absent := len(cells) * periods.size - len(np.unique(dataset.cell * periods.size + periods.row)):
        notice(f"{source} has no row for {counted(absent, 'pair')} of an area and a period.")
    gaps = np.diff(np.asarray(periods.values))
    if len(gaps) and gaps.max() > 1.001 * gaps.min():
        before, after = periods.names[gaps.argmax()], periods.names[gaps.argmax() + 1]
        notice(f'The periods are uneven, and their gaps count. The longest is from "{before}" to "{after}".')


def describe_factors(dataset: Dataset, table: Table, outcome: str | None) -> None:
    """Give notice of factors whose levels look like numbers, such as ``<0.5`` or ``3 visits``."""
    names = dict.fromkeys(name for term in dataset.terms for name in re.findall(r"(?:^|:)([^:\[]+)\[", term))
    for name in names:
        own = table.find(name)
        if own is None or (outcome is not None and own == table.find(outcome)):
            continue
        levels = list(dict.fromkeys(table.texts(own)))
        numeric = [level for level in levels if re.fullmatch(r"\W*\d[\d.,]*(\D*|\s*[±(].*|/10+)", level)]
        if isinstance(table.column(own).dtype, pd.CategoricalDtype):
            # Whole numbers are the usual levels of a factor that was made on purpose.
            numeric = numeric if any(re.search(r"\d[.,]\d|[%$€£]", level) for level in numeric) else []
        decimals = any(re.fullmatch(r"-?\d+[.,]\d+", level) for level in numeric)
        if len(numeric) >= max(2 if decimals else 3, len(levels) / 2):
            notice(
                f'{table.source}: "{own}" is taken as a factor with {len(levels)} levels, although '
                f"{first_few(numeric, 3)} look like numbers. For a slope, make every cell a plain number. "
                f"If a factor is meant, write C({name})."
            )
