"""The objects that ``Fit.predict`` and ``Fit.aggregate`` give."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from mbym_jax.data.areas.ids import locate
from mbym_jax.data.groups import RowGroups, read_groups, read_standard
from mbym_jax.data.new_rows.options import Markers, Notation, Source, read_side_table, read_standard_table
from mbym_jax.errors import InputError, counted, first_few, nearest, notice, unnoticed
from mbym_jax.graph.graph import as_label
from mbym_jax.results.derived.intervals import beside, described, number
from mbym_jax.results.derived.measures import Measure, Weighting, measure_of, read_people, read_row_weights, tell_unused
from mbym_jax.results.derived.rows import DerivedRows
from mbym_jax.results.draws import SAMPLE
from mbym_jax.results.stored.lazy import blocks_of


class Estimates:
    """The posterior of groups of rows. ``Fit.aggregate`` makes one.

    A ``measure`` is "risk", "count" (a new response), "mean_count", or per 100,000 "rate" or "standardised_rate".
    ``level`` is the probability of the central interval, and ``exceedance`` that of being above ``threshold``.
    """

    _DIMENSION = "group"

    def __init__(self, rows: DerivedRows, groups: RowGroups, weighting: Weighting) -> None:
        self._rows, self._groups, self._weighting = rows, groups, weighting
        self._labels, self._measures = groups.labels, dict[str, Measure]()
        self._all = np.arange(len(groups.labels))

    def _measure(self, name: str) -> Measure:
        if not isinstance(name, str) or name not in self._measures:
            self._measures[name] = measure_of(name, self._rows, self._groups, self._weighting)
            self._tell_of(name)
        return self._measures[name]

    def _tell_of(self, name: str) -> None:
        """Give notice of what could make a user take the measure for something else."""
        tell_unused(name, self._rows, self._weighting)
        if self._rows.is_seed_idle(name == "count"):
            notice(f"seed has no effect on the {name.replace('_', ' ')}, which draws nothing new.")
        if name == "risk":
            self._rows.fit.explain()

    def _reference(self) -> np.ndarray:
        """Each outcome's level for exceedance. With weights, an overall level is the weighted mean of all the rows."""
        rows, fit, weights = self._rows, self._rows.fit, self._weighting.weights
        if weights is None or fit.meaning.is_relative.all():
            return fit.reference
        present, outcome = np.unique(rows.dataset.outcome, return_inverse=True)
        outcomes = RowGroups(pd.DataFrame({"outcome": present}), outcome, None)
        with unnoticed():
            overall = measure_of("risk", rows, outcomes, Weighting(weights=np.nan_to_num(weights)))
        levels = fit.reference.copy()
        levels[present] = overall.draws(np.arange(len(present))).mean(axis=1)
        return np.where(fit.meaning.is_relative, 1.0, levels)

    def _table(self, work: Callable[[np.ndarray], pd.DataFrame], items: np.ndarray) -> pd.DataFrame:
        return pd.concat(self._rows.fit.in_blocks(work, items), ignore_index=True)

    def summary(self, measure: str = "risk", *, level: float = 0.95, threshold: float | None = None) -> pd.DataFrame:
        """A row for each group.

        Without a ``threshold``, only the risk has an exceedance. It is that of ``areas()``, except that with
        ``weights`` an overall level is weighted too.
        """
        wanted, fit, data, group = self._measure(measure), self._rows.fit, self._rows.dataset, self._groups.row
        outcome = np.zeros_like(self._all)
        outcome[group] = data.outcome
        above = None
        if threshold is not None:
            above = np.full(len(outcome), number("threshold", threshold))
        elif measure == "risk":
            above = self._reference()[outcome]

        def work(at: np.ndarray) -> pd.DataFrame:
            return described(wanted.draws(at), level, None if above is None else above[at])

        exposure, counts = np.bincount(group, self._rows.exposure), fit.family.counts[outcome]
        given = pd.DataFrame(
            {
                "observed": np.bincount(group, data.response) / np.where(counts, 1, exposure),
                "expected": np.where(counts, exposure, 1) * fit.reference[outcome],
                "raw": wanted.raw,
            }
        )
        return beside(self._labels, given if data is fit.dataset else given[["expected"]], self._table(work, self._all))

    def draws(self, measure: str = "risk") -> xr.DataArray:
        """Draws ``(chain, draw, group)`` in the order of ``summary()``, whose labels are their coordinates."""
        wanted, fit = self._measure(measure), self._rows.fit
        values = np.empty((*fit.sample_shape, len(self._all)))
        for at in fit.blocks(self._all):
            values[..., at] = wanted.draws(at).T.reshape(*fit.sample_shape, -1)
        dims = (*SAMPLE, self._DIMENSION)
        coords: dict[str, Any] = {dim: fit.posterior[dim].values for dim in SAMPLE} | {self._DIMENSION: self._all}
        for name, labels in self._labels.items():
            coords[f"{name}_2" if name in dims else str(name)] = self._DIMENSION, labels.to_numpy(dtype=str)
        return xr.DataArray(values, coords, dims, measure)

    def ranks(self, measure: str = "risk", *, top: int = 1, level: float = 0.95) -> pd.DataFrame:
        """Each group's rank in its outcome and period, where 1 is the highest, and its chance to be in the ``top``."""
        if number("top", top) < 1 or top % 1:
            raise InputError(f"top = {top} must be a whole number, at least 1.")
        wanted, fit, tables = self._measure(measure), self._rows.fit, []
        keys = self._labels[["outcome", *filter(None, [self._groups.time])]]
        rivals = pd.MultiIndex.from_frame(keys).factorize()[0]
        for members in (np.flatnonzero((rivals == at) & wanted.known) for at in np.unique(rivals[wanted.known])):
            draws, places = np.empty((len(members), int(np.prod(fit.sample_shape)))), np.arange(len(members))
            for at in fit.blocks(places):
                draws[at] = wanted.draws(members[at])
            within_top = np.zeros(len(members))
            for samples in blocks_of(np.arange(draws.shape[1]), len(members)):
                # Equal values share their places, in the rank and in the top.
                first, last = (stats.rankdata(-draws[:, samples], method, axis=0) for method in ("min", "max"))
                within_top += np.clip((top - first + 1) / (last - first + 1), 0, 1).sum(axis=1)
                draws[:, samples] = (first + last) / 2
            table = pd.concat([described(draws[at], level) for at in fit.blocks(places)])
            tables.append(table.assign(top=within_top / draws.shape[1]).set_axis(members))
        if not tables:
            raise InputError(f"no group has a {measure.replace('_', ' ')}, so there is nothing to rank.")
        return beside(self._labels, pd.concat(tables).reindex(self._all))

    def change(
        self,
        start: object,
        end: object,
        measure: str = "risk",
        *,
        column: str | None = None,
        difference: bool = False,
        level: float = 0.95,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """The measure in the period ``end`` over that in ``start``, or their ``difference``.

        ``exceedance`` is the chance of a rise, unless there is a ``threshold``. ``column`` holds the periods, if the
        fit's ``time`` does not.
        """
        if (column := column or self._groups.time) is None:
            raise InputError("a change needs periods. Put the fit's time in by, or name another of by as column.")
        table = self._compared(measure, column, self._having(column, end), start, difference, level, threshold)
        return table.drop(columns=table.columns[list(self._labels).index(column)])

    def ratios(
        self,
        reference: object,
        measure: str = "risk",
        *,
        column: str | None = None,
        difference: bool = False,
        level: float = 0.95,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """Each other group's measure over that of the ``reference``, which is a label in ``column``.

        That is by default the first of ``by``. Groups are compared where their other labels agree.
        """
        column = column or str(self._labels.columns[0])
        others = np.setdiff1d(self._all, self._having(column, reference))
        return self._compared(measure, column, others, reference, difference, level, threshold)

    def _having(self, column: str, label: object) -> np.ndarray:
        if column not in self._labels:
            raise InputError(f'the groups have no column "{column}". They have {first_few(self._labels.columns, 12)}.')
        codes, known = pd.factorize(self._labels[column])
        text = as_label(label).removesuffix(" 00:00:00")
        if (at := locate([text], list(known))[0]) < 0:
            like = nearest(text, known)
            raise InputError(f'no group has "{text}"{like} as its {column}. They have {first_few(known, 12)}.')
        return np.flatnonzero(codes == at)

    def _compared(
        self,
        measure: str,
        column: str,
        groups: np.ndarray,
        reference: object,
        difference: bool,
        level: float,
        threshold: float | None,
    ) -> pd.DataFrame:
        """Each of ``groups`` against the one that differs from it only in having ``reference`` in ``column``."""
        wanted, bases = self._measure(measure), self._having(column, reference)
        keys = pd.MultiIndex.from_frame(self._labels.assign(**{column: ""}))
        if keys[bases].has_duplicates:
            raise InputError("several rows have the same labels, so they cannot be paired. Aggregate them first.")
        partner = keys[bases].get_indexer(keys[groups])
        if (partner < 0).all():
            raise InputError(f'no group has both "{as_label(reference)}" and another {column} to compare it with.')
        above = float(not difference) if threshold is None else number("threshold", threshold)

        @np.errstate(divide="ignore", invalid="ignore")
        def work(at: np.ndarray) -> pd.DataFrame:
            distinct, back = np.unique(bases[partner[at]], return_inverse=True)
            end, start = wanted.draws(groups[at]), np.where(partner[at, None] < 0, np.nan, wanted.draws(distinct)[back])
            if not difference and (start <= 0).any():
                mend = ' or measure="mean_count"' if measure == "count" else ""
                raise InputError(
                    f'some draws of the {measure.replace("_", " ")} at "{as_label(reference)}" are not above 0, so a '
                    f"ratio has no meaning. Ask for the difference{mend}."
                )
            return described(end - start if difference else end / start, level, above)

        return beside(self._labels.iloc[groups], self._table(work, np.arange(len(groups))))

    def __repr__(self) -> str:
        size = counted(len(self._all), self._DIMENSION)
        return f"<{type(self).__name__} of {size}, labelled by {', '.join(self._labels)}. summary() gives the table>"


class Prediction(Estimates):
    """The posterior of each row of a new table, in its order. ``Fit.predict`` makes one."""

    _DIMENSION = "row"

    def __init__(self, rows: DerivedRows) -> None:
        super().__init__(rows, RowGroups.of_each_row(rows.dataset), Weighting())

    def aggregate(
        self,
        by: str | Sequence[str] | None = None,
        *,
        regions: Source | None = None,
        population: str | None = None,
        standard: "Source | pd.Series | None" = None,
        weights: str | None = None,
        decimal: str | None = None,
        missing: Markers | None = None,
    ) -> Estimates:
        """As ``Fit.aggregate``, for the new rows. The totals are sums of these very draws."""
        return aggregate(self._rows, by, regions, population, standard, weights, Notation.checked(decimal, missing))


def aggregate(
    rows: DerivedRows,
    by: str | Sequence[str] | None,
    regions: Source | None,
    population: str | None,
    standard: "Source | pd.Series | None",
    weights: str | None,
    notation: Notation,
) -> Estimates:
    """Read and check all that the groups need."""
    if population is None and standard is None and weights is None:
        for name, value in notation._asdict().items():
            if value:
                notice(f"{name} has no effect here. It is for the numbers of population, standard and weights.")
    data, table = rows.fit.settings.data, notation.applied_to(rows.table)
    lookup = None if regions is None else read_side_table(regions, Notation(), data.area)
    groups = read_groups(by, rows.table, rows.dataset, data, lookup)
    weighting = Weighting(
        None if population is None else read_people(table, population, rows.exposure),
        None if standard is None else read_standard(read_standard_table(standard, notation), rows.table),
        None if weights is None else read_row_weights(table, weights),
    )
    return Estimates(rows, groups, weighting)
