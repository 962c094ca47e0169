"""Find the rows that add up others, which would count each case twice."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.data.response import count_ranges
from mbym_jax.data.shaping.conditions import among
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.labels import LabelColumn, crossed, label_column, marks_total, marks_total_area, plainly_total
from mbym_jax.data.totals.regions import regions_among
from mbym_jax.data.totals.subsets import subsets
from mbym_jax.data.totals.sums import CERTAIN, LIKELY, Amounts, Sums, amounts_of, compare
from mbym_jax.errors import first_few
from mbym_jax.settings import DataSettings

_UNMARKED = "no label"


class Subgroup(NamedTuple):
    """Parts that are far from all of their totals: their mask, what marks them, and a condition that is ``without``."""

    rows: np.ndarray
    marks: str
    without: str | None


class Totals(NamedTuple):
    """A mask of rows, what marks them, and whether they are totals beyond doubt.

    Attributes
    ----------
    beyond_parts
        The cases that they have and their parts lack.
    subgroup
        The parts, if it is they that should go.
    """

    rows: np.ndarray
    marks: str
    certain: bool
    beyond_parts: float = 0.0
    subgroup: Subgroup | None = None
    is_outcome: bool = False


class TotalSearch:
    """A table's response and exposure, and the columns that may tell its rows apart."""

    def __init__(self, table: Table, data: DataSettings, response: str, counts: bool) -> None:
        exposure = data.exposure_column
        lower, upper = count_ranges(table, response, data.suppressed)[0] if counts else [table.parse(response)[0]] * 2
        self.amounts = amounts_of(lower, upper, table.parse(exposure)[0] if exposure else np.full(len(table), np.nan))
        self.table, self.counts, self.outcomes_listed = table, counts, data.wide is not None
        codes, ids = pd.factorize(table.texts(data.area))
        self.area = LabelColumn(data.area, codes, list(ids))
        skipped = {table.find(name) for name in (data.area, response, exposure) if name}
        self.columns = []
        for name, cells in table.frame.items():
            if name not in skipped:
                with suppress(TypeError):  # cells that are lists label nothing
                    if cells.nunique() <= max(len(table) // 2, 12):
                        self.columns.append(label_column(table, str(name), cells))
        outcome = data.outcome_column and table.find(data.outcome_column)
        self.outcome = next((column for column in self.columns if column.name == outcome), None)
        time = data.time and table.find(data.time)
        self.time = next((column for column in self.columns if column.name == time), None)
        # Where totals of two kinds overlap, the strata that the model needs are the ones to keep.
        used = {table.find(name) for name in data.strata or ()}
        self.columns.sort(key=lambda column: (column is self.outcome, column.name not in used))

    def of_areas(self) -> list[Totals]:
        """Rows whose id stands for several areas. Those on the map are areas after all, which the caller checks."""
        area, found = self.area, []
        named = [label for label in area.levels if marks_total_area(label)]
        labelled, blank = area.rows(named), area.rows([""])
        rest = ~labelled & ~blank
        if not rest.any():
            return []
        if labelled.any():
            found.append(Totals(labelled, area.marks(named), True))
        if blank.any():
            marked = np.zeros(len(blank), dtype=bool)
            for column in self.columns:
                only_there = np.setdiff1d(column.codes[blank], column.codes[rest])
                marked |= column.rows([column.levels[at] for at in only_there if plainly_total(column.levels[at])])
                # Subtotals within areas bear the same mark.
                marked |= column.rows([level for level in column.levels if level.casefold() == "total"])
            covering = [self._overall(blank, rest, times) for times in (1, 2, 3)]
            adds_up = any(sums.equal.all() and sums.weight() > LIKELY for sums in covering)
            parts = rest & ~marked if (rest & ~marked).any() else rest
            if adds_up or (marked[blank].all() and self._overall(blank, parts).covers.all()):
                found.append(Totals(blank, area.marks([""]), True))
        largest = area.levels[np.bincount(area.codes[rest], self.amounts.lower[rest]).argmax()]
        rows = area.rows([largest]) & rest
        if self._adds_up(rows, rest & ~rows):
            found.append(Totals(rows, area.marks([largest]), True))
        return found

    def of_regions(self, strangers: np.ndarray, on_map: np.ndarray) -> list[Totals]:
        """Those of the ``strangers``, whose ids are not on the map, that add up areas which are."""
        if not self.counts or not strangers.any():
            return []
        rows = regions_among(strangers, on_map, self.area, self.amounts, self.columns)
        ids = [self.area.levels[at] for at in np.unique(self.area.codes[rows])]
        return [Totals(rows, self.area.marks(ids), True)] if ids else []

    def on_the_map(self, real: np.ndarray, left: np.ndarray) -> list[Totals]:
        """A warning for areas of the map whose rows, the mask ``real``, add up all the others that are ``left``."""
        ids = [self.area.levels[at] for at in np.unique(self.area.codes[real])]
        return [Totals(real, self.area.marks(ids), False)] if self._adds_up(real, left & ~real) else []

    def _overall(self, total: np.ndarray, part: np.ndarray, times: int = 1) -> Sums:
        amounts = Amounts(*(np.where(part, times * values, values) for values in self.amounts))
        return compare(amounts, np.zeros(len(total), dtype=int), total, part)

    def within_areas(self, left: np.ndarray) -> list[Totals]:
        """Rows that add up others of their area, among those of the mask ``left``."""
        if np.bincount(self.area.codes[left]).max() < 2:
            return []
        found: dict[str, Totals] = {}
        # Totals of totals show once the others are gone.
        while certain := next(filter(self._is_certain, self._candidates(left)), None):
            earlier = found.get(certain.marks, certain)
            found[certain.marks] = certain._replace(rows=certain.rows | earlier.rows)
            left = left & ~certain.rows
        suspects, taken = [], set(found)
        while likely := next((totals for totals in self._candidates(left) if totals.marks not in taken), None):
            suspects.append(likely._replace(certain=False))
            left = left & ~(likely.subgroup or likely).rows
            # A label is taken once, so that a total without parts in its own period stays.
            taken |= {likely.marks} - {_UNMARKED}
        return [*found.values(), *suspects]

    def _is_certain(self, totals: Totals) -> bool:
        """An outcome that the user listed by name is meant, whatever it adds up to."""
        if self.outcome is not None and self.outcomes_listed:
            codes = self.outcome.codes
            if np.array_equal(totals.rows, np.isin(codes, codes[totals.rows])):
                return False
        return totals.certain

    def _candidates(self, left: np.ndarray) -> Iterator[Totals]:
        varied = [column for column in self.columns if np.ptp(column.codes[left]) > 0]
        for column in varied:
            labels = [column.levels[at] for at in np.unique(column.codes[left]) if marks_total(column.levels[at])]
            choices = [[label] for label in labels] if len(labels) < 6 else []
            if len(labels) > 1:
                choices.append(labels)
            for levels in choices:
                yield from self._labelled(column, levels, varied, left)
                if others := [label for label in labels if label not in levels]:
                    yield from self._labelled(column, levels, varied, left & ~column.rows(others))
        for column in varied:
            shares = np.bincount(column.codes[left], self.amounts.lower[left], minlength=len(column.levels))
            largest = [column.levels[shares.argmax()]] if 4 * shares.max() >= shares.sum() > 0 else []
            for level in dict.fromkeys(["", *largest]):
                yield from self._unlabelled(column, level, varied, left)
        for column in varied if self.counts else ():
            yield from self._subtotals(column, varied, left)
        yield from self._grand(left)
        every = [column.codes for column in varied]
        splits = [[], *([codes] for codes in every[:8])]
        if len(every) > 1:
            splits.append(every)
        for more in splits:
            cells = crossed(self._cells(), *more)
            if np.bincount(cells[left]).max() > 2:
                yield from self._unmarked(cells, left)

    def _compared(
        self, column: LabelColumn, total: np.ndarray, varied: list[LabelColumn], left: np.ndarray
    ) -> Iterator[Sums]:
        """Totals against their parts within whatever else the two share, such as a year, and then within areas."""
        part = left & ~total
        coarse = self._cells() if column is not self.outcome else self.area.codes
        whole = compare(self.amounts, coarse, total, part)
        if not whole.rows.any():
            return
        shared = []
        for other in varied:
            pair = crossed(coarse, other.codes)
            ours, theirs = (
                np.bincount(pair[rows & (whole.group >= 0)], minlength=len(left)) > 0 for rows in (total, part)
            )
            if other is not column and not ((ours & ~theirs).any() and (theirs & ~ours).any()):
                shared.append(other.codes)
        if shared and (fine := compare(self.amounts, crossed(coarse, *shared), total, part)).rows.any():
            yield fine
        yield whole

    def _cells(self) -> np.ndarray:
        return self.area.codes if self.outcome is None else crossed(self.area.codes, self.outcome.codes)

    def _labelled(
        self, column: LabelColumn, levels: list[str], varied: list[LabelColumn], left: np.ndarray
    ) -> Iterator[Totals]:
        total, plain = column.rows(levels) & left, any(map(plainly_total, levels))
        for sums in self._compared(column, total, varied, left):
            every, several = np.ones(len(sums.equal), dtype=bool), sums.parts.mean() >= 1.5
            exposed = several and sums.mostly(sums.exposed, every)
            adds_up = sums.mostly(sums.equal) and sums.evidence[sums.equal].sum() > (LIKELY if plain else CERTAIN)
            # Publishers round counts, and leave out the few cases of unknown age or sex.
            nearly = several and sums.mostly(sums.close) and sums.evidence[sums.close].sum() > CERTAIN
            if column is self.outcome:
                certain, rows = adds_up and several, total
            else:
                certain, rows = (
                    adds_up or (plain and (nearly or (exposed and sums.mostly(sums.covers, every)))),
                    sums.rows,
                )
            larger = sums.mostly(sums.covers, every) or not self.counts
            if (
                certain
                or (plain and (larger or column is not self.outcome))
                or (several and self.counts and larger and nearly)
            ):
                yield self._weighed(Totals(rows, column.marks(levels), certain), column, sums, left & ~total)

    def _weighed(self, totals: Totals, column: LabelColumn, sums: Sums, others: np.ndarray) -> Totals:
        """With what would be lost with them. If that is over a tenth of their cases, the parts are only a subgroup."""
        lost = float(sums.excess.sum()) if self.counts else 0.0
        totals = totals._replace(beyond_parts=lost, is_outcome=column is self.outcome)
        if totals.certain or totals.is_outcome or lost <= 0.1 * self.amounts.lower[sums.rows].sum():
            return totals
        parts = others & (sums.group >= 0)
        levels = [column.levels[at] for at in np.unique(column.codes[parts])]
        # A part that has no total beside it must stay, and no short condition says that.
        is_exact = all(levels) and not (column.rows(levels) & others & ~parts).any()
        without = among(column.name, levels, negated=True) if is_exact else None
        return totals._replace(subgroup=Subgroup(parts, column.marks(levels), without))

    def _subtotals(self, column: LabelColumn, varied: list[LabelColumn], left: np.ndarray) -> Iterator[Totals]:
        """A level that adds up some of the others. So many sets could, that the evidence must be stronger."""
        roles = [other.codes for other in (self.outcome, self.time) if other is not None and other is not column]
        for level, parts in subsets(column, crossed(self.area.codes, *roles), self.amounts, left):
            total = column.rows([level]) & left
            step = max(np.gcd.reduce(self.amounts.lower[left].astype(np.int64)), 1)
            beyond = CERTAIN + math.log(len(column.levels) * math.comb(len(column.levels) - 1, len(parts)))
            for sums in self._compared(column, total, varied, total | (column.rows(parts) & left)):
                exposed = sums.mostly(sums.exposed)
                # Counts that are rounded to 5 agree five times as often.
                evidence = (sums.evidence - np.log(step)).clip(0)
                equal, close = evidence[sums.equal].sum(), evidence[sums.close].sum()
                if sums.mostly(sums.equal) and equal > (LIKELY if exposed else beyond):
                    certain = equal > CERTAIN
                elif exposed and sums.mostly(sums.close) and close > beyond:
                    certain = True
                else:
                    continue
                marks = f"{column.marks([level])}, beside {first_few(parts, 3)}"
                yield Totals(total if column is self.outcome else sums.rows, marks, certain)
                break

    def _unlabelled(
        self, column: LabelColumn, level: str, varied: list[LabelColumn], left: np.ndarray
    ) -> Iterator[Totals]:
        total = column.rows([level]) & left
        if not 0 < 2 * total.sum() < left.sum():
            return
        for sums in self._compared(column, total, varied, left):
            if sums.parts.mean() < 1.5:
                continue
            rows, every = total if column is self.outcome else sums.rows, np.ones(len(sums.equal), dtype=bool)
            exposed = sums.mostly(sums.exposed, every)
            if sums.mostly(sums.equal) and sums.weight() > (LIKELY if exposed or not level else CERTAIN / 2):
                sure = sums.weight() > (LIKELY if exposed and not level else CERTAIN)
                yield Totals(rows, column.marks([level]), sure)
            elif not level and sums.mostly(sums.covers, every) and (exposed or sums.mostly(sums.close)):
                yield self._weighed(Totals(rows, column.marks([level]), False), column, sums, left & ~total)

    def _grand(self, left: np.ndarray) -> Iterator[Totals]:
        """A sum of all rows that bears an area's id, as filling a column downwards leaves it."""
        row = int(np.where(left, self.amounts.lower, -np.inf).argmax())
        total = np.arange(len(left)) == row
        cells = self._cells()
        if (cells[left] == cells[row]).sum() > 1 and self._adds_up(total, left & ~total):
            texts = [column.astype(str) for _, column in self.table.frame.items()]
            named = [text[row] for text in texts if plainly_total(str(text[row])) and (text == text[row]).sum() == 1]
            yield Totals(total, first_few(named) or "the sum of all others", bool(named))

    def _adds_up(self, total: np.ndarray, part: np.ndarray) -> bool:
        """Whether some rows are the sum of all others, in more than two other areas."""
        sums = self._overall(total, part)
        exposed = sums.exposed.all() or np.isnan(self.amounts.exposure).any()
        return bool(exposed and sums.weight() > LIKELY and len(np.unique(self.area.codes[part])) > 2)

    def _unmarked(self, cells: np.ndarray, left: np.ndarray) -> Iterator[Totals]:
        """The largest row of each of the groups ``cells``, where it is the sum of the others."""
        rows = np.flatnonzero(left)
        rows = rows[np.lexsort((self.amounts.lower[rows], np.nan_to_num(self.amounts.exposure[rows]), cells[rows]))]
        if not (compare(self.amounts, cells, total := self._last(rows, cells), left & ~total).exposed).any():
            rows = rows[np.lexsort((self.amounts.lower[rows], cells[rows]))]
            total = self._last(rows, cells)
        sums = compare(self.amounts, cells, total, left & ~total)
        several = sums.parts > 1
        telling = several & ((sums.evidence > 0) | ~sums.equal)
        # Where the exposures add up by design, as those of a period of twice the length do, the counts seldom will.
        for groups, least in ((several & sums.exposed, LIKELY), (several, CERTAIN / 2)):
            if sums.mostly(sums.equal, groups & telling) and sums.weight(groups) > least:
                everywhere = groups[several].mean() >= 0.9 and sums.weight(groups) > CERTAIN
                yield Totals(sums.rows & (groups & sums.equal)[sums.group], _UNMARKED, bool(everywhere))
                return

    @staticmethod
    def _last(rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        last = np.zeros(len(cells), dtype=bool)
        last[rows[np.append(np.diff(cells[rows]) != 0, True)]] = True
        return last
