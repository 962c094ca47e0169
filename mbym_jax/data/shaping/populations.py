"""``population_table``: a second table, joined on the columns that both have."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mbym_jax.data.areas.ids import locate
from mbym_jax.data.shaping.conditions import Condition, among, cell_texts, rows_key
from mbym_jax.data.shaping.series import column_codes, combined, follows_from, telling_apart
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.labels import crossed, marks_total
from mbym_jax.errors import InputError, counted, first_few, nearest, notice
from mbym_jax.settings import DataSettings


class Populations:
    """The second table, ``people``, and how the rows of the first find theirs in it.

    Attributes
    ----------
    eligible : (row of people,)
        The rows that ``rows`` does not rule out by a column that only this table has.
    keys
        The columns that are joined on, and ``brought`` those that the first table gains.
    """

    def __init__(
        self, people: Table, table: Table, data: DataSettings, response: str, condition: Condition | None
    ) -> None:
        self.people, self.data = people, data
        self.exposure = data.exposure_column and str(people.column(data.exposure_column).name)
        if self.exposure and self.exposure.casefold() == response.casefold():
            raise InputError(
                f'"{response}" names both the counts and the populations. Give the counts a new name, as in '
                f'wide = {{ all = {{ cases = "{response}" }} }}, and write that in the formula.'
            )
        table.column(data.area)
        for name in (data.area, *(name for name in data.strata or () if table.find(name))):
            people.column(name)
        columns = column_codes(people, (self.exposure, response, ""))
        shared = [name for name in columns if table.find(name)]
        self.brought = [name for name in columns if name not in shared]
        self.eligible = np.ones(len(people), dtype=bool)
        if condition is not None:
            self.eligible = condition.truth(people, unknown=[*shared, response]) != 0

        # Names, flags and the date of the download are in both tables too, and need not agree.
        roles = {people.find(name) for name in (data.area, data.time, data.outcome_column) if name}
        roles |= {people.find(name) for name in data.strata or ()}
        self.keys = [name for name in shared if name in roles]
        others = {name: columns[name] for name in shared if name not in roles}
        agreeing = {name: codes for name, codes in others.items() if (self.codes(table, name)[0] >= 0).all()}
        for candidates in (agreeing, others):
            self.keys += telling_apart(combined(people, self.keys), candidates)
        self.spare = [name for name in others if name not in self.keys]

    def codes(self, table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
        """For ``table`` and for ``people``: each row's position among the latter's values of ``column``, or -1."""
        codes, labels = pd.factorize(cell_texts(self.people, column))
        if column.casefold() == self.data.area.casefold():
            return locate(cell_texts(table, column), list(labels)), codes
        # Only ids are matched by a part of their text. The band "0-4 years" is not the age "0".
        rows, texts = pd.factorize(cell_texts(table, column))
        known = {_plain(label): at for at, label in enumerate(labels)} | {label: at for at, label in enumerate(labels)}
        return np.array([known.get(text, known.get(_plain(text), -1)) for text in texts], dtype=int)[rows], codes

    def _cells(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        cells = crossed(*(np.concatenate(self.codes(table, name)) + 1 for name in self.keys))
        return cells[: len(table)], cells[len(table) :]

    def positions(self, table: Table) -> np.ndarray:
        """Each row's row of ``people``, an eligible one if there is any, or -1."""
        wanted, offered = self._cells(table)
        found = np.full(max(wanted.max(), offered.max()) + 1, -1)
        found[offered] = np.arange(len(offered))
        found[offered[self.eligible]] = np.flatnonzero(self.eligible)
        return found[wanted]

    def cells_of(self, rows: np.ndarray) -> dict[str, pd.Series]:
        """The columns that the first table gains, at these ``rows`` of ``people``. They are empty at -1."""
        columns = {name: self.people.column(name) for name in self.brought}
        if self.exposure:
            columns[self.exposure] = pd.Series(self.people.parse(self.exposure)[0])
        return {name: cells.reindex(rows).reset_index(drop=True) for name, cells in columns.items()}

    def joined(self, table: Table) -> Table:
        """``table`` with the columns of ``people``, which are empty in a row that has no match."""
        columns = self.cells_of(self.positions(table))
        if self.exposure and (replaced := table.find(self.exposure)):
            old, new = table.parse(replaced)[0], columns[self.exposure].to_numpy()
            if differing := int((abs(old - new) > 1e-9 * abs(new)).sum()):
                notice(
                    f'"{replaced}" of {table.source} differs from that of {self.people.source} in '
                    f"{counted(differing, 'row')}. The latter is used."
                )
            columns[replaced] = columns.pop(self.exposure)
        return replace(table, frame=table.frame.assign(**columns))

    def check(self, table: Table) -> None:
        """Refuse a row to be fitted that has no row of ``people``, or several."""
        position = self.positions(table)
        for row in np.flatnonzero(position < 0)[:1]:
            raise self._unmatched(table, row, int((position < 0).sum()))
        wanted, offered = self._cells(table)
        matches = np.bincount(offered[self.eligible], minlength=wanted.max() + 1)
        for row in np.flatnonzero(matches[wanted] > 1)[:1]:
            raise self._repeated(table, row, self.people.without(~(self.eligible & (offered == wanted[row]))))
        self.check_numbers(position)

        for name in self.spare:
            ours, theirs = self.codes(table, name)
            if len(rows := np.flatnonzero(ours != theirs[position])):
                one, other = cell_texts(table, name)[rows[0]], cell_texts(self.people, name)[position[rows[0]]]
                notice(
                    f'"{name}" is "{one}" in {table.place(rows[0])} and "{other}" in {self.people.source}. It tells '
                    "no populations apart, so the tables are joined without it."
                )
        cells = crossed(position, combined(table, (self.data.outcome_column, self.data.time)))
        if self.exposure and (most := np.bincount(cells).max()) > 1:
            notice(
                f"Up to {most} rows of {table.source} with one outcome and period take the same row of "
                f"{self.people.source}, so its people are counted that often."
            )

    def check_numbers(self, rows: np.ndarray) -> None:
        """Name a faulty population by its own file and row."""
        if self.exposure:
            used = np.isin(np.arange(len(self.people)), rows)
            values, other_text = self.people.parse(self.exposure)
            self.people.refuse(used & (other_text | (values < 0)), self.exposure, "is not a number of people.")

    def _unmatched(self, table: Table, row: int, count: int) -> InputError:
        values = {name: cell_texts(table, name)[row] for name in self.keys}
        unknown = [name for name in self.keys if self.codes(table, name)[0][row] < 0]
        wanted = " and ".join(f'{name} "{values[name]}"' for name in unknown[:1] or self.keys)
        like = ""
        if unknown:
            known = list(dict.fromkeys(cell_texts(self.people, unknown[0])))
            like = f"{nearest(values[unknown[0]], known)}, but {first_few(known)}"
        others = f" {counted(count - 1, 'more row has', 'more rows have')} no match." if count > 1 else ""
        return InputError(
            f"{table.place(row)}: {self.people.source} has no row with {wanted}{like}.{others} Give it a row for "
            "each count, with the labels spelled alike."
        )

    def _repeated(self, table: Table, row: int, matches: Table) -> InputError:
        codes = column_codes(matches)
        varying = [name for name in self.brought if not follows_from(codes[name], np.zeros(len(matches), dtype=int))]
        problem = (
            f"{table.place(row)}: its count would be repeated for {len(matches)} rows of {matches.source} "
            f"(rows {', '.join(map(str, matches.lines[:4]))}{', ...' if len(matches) > 4 else ''})"
        )
        if not varying:
            return InputError(f"{problem}, which nothing tells apart. Keep one of them.")
        totals = {name: [text for text in matches.texts(name) if marks_total(text)][:1] for name in varying}
        if all(totals.values()):
            whole = " & ".join(among(name, labels) for name, labels in totals.items())
            remedy = f"To take the total, set {rows_key(self.data.rows, whole)}."
        else:
            remedy = "Add those populations up, or choose among them with rows if they are not parts of one whole."
        return InputError(f"{problem}, which differ in {first_few(varying)}. {remedy}")


def _plain(label: str) -> str:
    """Without case, spaces, and the zeros before or after a whole number."""
    return re.sub(r"^0*(\d+?)(\.0)?$", r"\1", "".join(label.casefold().split()))
