"""``absent = "zero"``: add the rows that a tally of cases lacks, from the table of populations."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mbym_jax.data.areas.ids import locate
from mbym_jax.data.formula.syntax import tokens_of
from mbym_jax.data.ordering import Cells, in_order
from mbym_jax.data.shaping.conditions import Condition, among, cell_texts, rows_key
from mbym_jax.data.shaping.populations import Populations
from mbym_jax.data.shaping.series import column_codes, combined, distinct, follows_from, telling_apart
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.labels import marks_total
from mbym_jax.errors import InputError, first_few, notice, unnoticed


class AbsentRows:
    """``whole`` is the table before any row was left out, and ``kept`` has the rows to be fitted."""

    def __init__(self, populations: Populations, whole: Table, kept: Table, condition: Condition | None) -> None:
        self.populations, self.whole, self.kept, self.condition = populations, whole, kept, condition
        data = self.data = populations.data
        self.keys = [str(kept.find(name)) for name in populations.keys]
        # The populations hold for each outcome and period that they do not name.
        columns = [str(kept.column(name).name) for name in (data.outcome_column, data.time) if name]
        self.spread = [name for name in dict.fromkeys(columns) if name not in self.keys]

    def added_to(self, areas: np.ndarray, ids: Sequence[str], response: str, formula: str) -> tuple[Table, np.ndarray]:
        """The kept rows and then the new ones, with each one's position among ``ids``. ``areas`` has the former's."""
        populations, people = self.populations, self.populations.people
        area = locate(people.texts(self.data.area), ids)
        wanted = populations.eligible & (area >= 0)
        for name in self.keys:
            if name != self.kept.find(self.data.area):
                wanted &= self._belongs(name)
        self._mention_other_periods(wanted, response)
        grid = self._grid(np.flatnonzero(wanted))
        rows = grid.pop("")

        cells = {name: self._spelled(name, rows) for name in self.keys} | populations.cells_of(rows)
        cells |= {name: self.kept.column(name).iloc[at] for name, at in grid.items()}
        cells |= {name: people.column(name).iloc[rows] for name in populations.spare}
        cells = {str(self.kept.find(name)): values for name, values in cells.items()}
        cells[response] = pd.Series(np.zeros(len(rows), dtype=int))
        chosen = self._chosen(cells)
        populations.check_numbers(rows[chosen])
        table = self._extended(self.kept, {name: values[chosen] for name, values in cells.items()})
        self._check(table, formula)
        return table, np.concatenate([areas, area[rows[chosen]]])

    def _chosen(self, cells: Mapping[str, pd.Series]) -> np.ndarray:
        """The new rows that ``rows`` does not rule out. Their flag or cause is not known, but an area's region is."""
        count = len(self.whole)
        trial = self._extended(self.whole, cells) if self.condition else self.whole
        if self.condition is None or len(trial) == count:
            return np.ones(len(next(iter(cells.values()))), dtype=bool)
        filled = [name for name in self.condition.columns(trial) if name not in cells]
        unknown = [name for name in filled if self._key_of(self.whole, name) is None]
        truth = self.condition.truth(trial, unknown, count)
        for name in set(filled) - set(unknown):
            blank = trial.column(name).isna().to_numpy()
            truth[blank] = self.condition.truth(trial, filled, count)[blank]
        return truth[count:] != 0

    def _belongs(self, key: str) -> np.ndarray:
        """Which rows of the populations have a value of ``key`` that the counts could have had."""
        populations, (kept, codes) = self.populations, self.populations.codes(self.kept, key)
        seen, texts = np.isin(codes, kept), cell_texts(populations.people, key)
        labels = set(texts[seen])
        if len(labels) == 1 or any(map(marks_total, labels)) or key == self.kept.find(self.data.outcome_column or ""):
            return seen
        is_time = key == self.kept.find(self.data.time or "")
        if is_time or all(re.search(r"(19|20)\d\d", label) for label in labels):
            dated = np.array([bool(text) and not marks_total(text) for text in texts]) | seen
            with unnoticed():
                order = in_order(Cells(populations.people.without(~dated), key), self.data.time_format, is_time).row
            dated[dated] = (order >= order[seen[dated]].min()) & (order <= order[seen[dated]].max())
            return dated
        # A value that has cases in the file, and none among the kept rows, may have gone as a total.
        selected = self.whole if self.condition is None else self.whole.without(self.condition.truth(self.whole) != 1)
        gone = np.isin(codes, populations.codes(selected, key)[0])
        return seen | ~(gone | np.isin(texts, [text for text in set(texts) if not text or marks_total(text)]))

    def _mention_other_periods(self, wanted: np.ndarray, response: str) -> None:
        """With few cases, a first or last period may have had none, and nothing shows whether it was observed."""
        people, time = self.populations.people, self.kept.find(self.data.time or "")
        if time is None or time not in self.keys:
            return
        texts, counts = cell_texts(people, time), self.kept.parse(response)[0]
        others = set(texts) - set(texts[wanted])
        if self.condition is not None:
            others &= set(texts[self.condition.truth(people) != 0])
        if others and np.nansum(counts) < 7 * len(set(texts[wanted])):
            notice(
                f"{people.source} also has the periods {first_few(sorted(others))}, before the first count or after "
                f"the last. They are not fitted. If one had no case, give {self.kept.source} a row with 0 for it."
            )

    def _grid(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The cells that have no row: one of ``rows`` under "", and a kept row with each value that is spread."""
        grid, present = pd.DataFrame({"": rows}), self._with_rows()
        taken = [self.populations.positions(present)]
        for name in self.spread:
            texts = self.kept.texts(name)
            first = np.unique(texts, return_index=True)[1]
            grid = grid.merge(pd.DataFrame({name: np.sort(first)}), how="cross")
            taken.append(np.append(first, -1)[pd.Index(texts[first]).get_indexer(pd.Index(present.texts(name)))])
            for key in self.keys if name == self.kept.find(self.data.time or "") else ():
                # A month goes with the populations of its own year.
                ours, theirs = self.populations.codes(self.kept, key)
                if len(self.kept) > len(first) + 2 and follows_from(ours, pd.factorize(texts)[0]):
                    grid = grid[ours[grid[name]] == theirs[grid[""]]]
        grid = grid[~pd.MultiIndex.from_frame(grid).isin(pd.MultiIndex.from_arrays(taken))]
        return {name: grid[name].to_numpy() for name in ("", *self.spread)}

    def _with_rows(self) -> Table:
        """The rows whose cells are not absent. One that ``rows`` left out for its flag is, and for its cause is not."""
        if self.condition is None:
            return self.kept
        whole, codes = self.whole, column_codes(self.whole)
        labels = {name: codes[name] for name in self.condition.columns(whole) if name in codes}
        alike = np.ones(len(whole), dtype=bool)
        for name in telling_apart(combined(whole, [*self.keys, *self.spread]), labels):
            alike &= np.isin(whole.texts(name), list(set(self.kept.texts(name))))
        return whole.without(~alike)

    def _spelled(self, key: str, rows: np.ndarray) -> pd.Series:
        """The values of ``key`` in these rows of the populations, as the counts spell them if they have them."""
        ours, theirs = self.populations.codes(self.whole, key)
        spellings = dict(zip(ours, self.whole.column(key), strict=True))
        cells = self.populations.people.column(key).iloc[rows]
        return pd.Series([spellings.get(code, cell) for code, cell in zip(theirs[rows], cells, strict=True)])

    def _key_of(self, table: Table, column: str) -> str | None:
        """The column that ``column`` follows from, as a region does from its area. A constant follows from ""."""
        codes = pd.factorize(table.texts(column))[0]
        for key in ("", *self.keys, *self.spread):
            groups = combined(table, [key or None])
            if len(table) > distinct(groups) + 2 and follows_from(codes, groups):
                return key
        return None

    def _extended(self, table: Table, cells: Mapping[str, pd.Series]) -> Table:
        """``table`` with new rows. Each column that ``cells`` lacks is filled in from the one that it follows from."""
        count, usable = len(next(iter(cells.values()))), column_codes(table)
        new = Table.from_frame(pd.DataFrame({name: values.to_numpy() for name, values in cells.items()}))
        columns = []
        for name, old in table.frame.items():
            values = cells.get(str(name), old.reindex(np.full(count, -1)))
            if name not in cells and name in usable and (key := self._key_of(table, str(name))) is not None:
                ours, theirs = (part.texts(key) if key else np.zeros(len(part)) for part in (table, new))
                first = dict(zip(ours, range(len(table)), strict=True))
                values = old.reindex([first.get(text, -1) for text in theirs])
            columns.append(_followed_by(old, values))
        lines = np.concatenate([table.lines, np.zeros(count, dtype=int)])
        origins = {name: np.append(names, [name] * count) for name, names in table.origins.items()}
        return replace(table, frame=pd.concat(columns, axis=1), lines=lines, origins=origins)

    def _check(self, table: Table, formula: str) -> None:
        """Refuse new rows that lack what the model reads, and name the strata that had no case anywhere."""
        count, source = len(self.kept), self.populations.people.source
        words = [token.word for token in tokens_of(formula) if token.kind in ("name", "quoted")]
        for name in filter(table.find, [*words, *filter(None, [self.data.weights, self.data.exposure_column])]):
            blank = table.texts(name) == ""
            if blank[count:].any() and not blank[:count].any():
                area = table.texts(self.data.area)[count + np.argmax(blank[count:])]
                raise InputError(
                    f'absent = "zero" adds a row for area "{area}", and its "{name}" is not known. '
                    f"Give that column in {source}."
                )
        for name in self.keys:
            texts = cell_texts(table, name)
            unseen = sorted(set(texts[count:]) - set(texts[:count]))
            if unseen and name not in (table.find(self.data.area), table.find(self.data.time or "")):
                notice(
                    f'{source} has {first_few(unseen)} in "{name}", and {table.source} has no case there in any area. '
                    "Those people are counted. If they were not at risk, or are in other rows too, set "
                    f"{rows_key(self.data.rows, among(name, unseen, negated=True))}."
                )


def _followed_by(old: pd.Series, new: pd.Series) -> pd.Series:
    """A categorical keeps its levels in their order."""
    if not len(new):
        return old
    cells = pd.concat([old.astype(object), new.astype(object)], ignore_index=True).rename(old.name)
    if not isinstance(old.dtype, pd.CategoricalDtype):
        return cells.infer_objects()
    levels = list(dict.fromkeys([*old.dtype.categories, *cells.dropna()]))
    return cells.astype(pd.CategoricalDtype(levels, old.dtype.ordered and len(levels) == len(old.dtype.categories)))
