"""The order in which the keys act on a table: stack it, take differences, join the populations, and choose rows."""

from typing import NamedTuple

import numpy as np

from mbym_jax.data.formula import failures_name, response_name
from mbym_jax.data.shaping.conditions import Condition, cell_texts
from mbym_jax.data.shaping.populations import Populations
from mbym_jax.data.shaping.running_totals import differences
from mbym_jax.data.shaping.series import column_codes, combined, follows_from, series_of, telling_apart
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.labels import crossed, marks_total
from mbym_jax.errors import InputError, counted, notice
from mbym_jax.settings import DataSettings


class Selection(NamedTuple):
    """The ``whole`` table with its differences and populations, and the rows of it that ``rows`` has ``chosen``."""

    whole: Table
    chosen: Table
    condition: Condition | None
    populations: Populations | None


def select(table: Table, people: Table | None, data: DataSettings, formula: str, are_counts: bool) -> Selection:
    """``rows`` sees the finished table, so that it can read a population, and its first period has a count too."""
    _check_keys(data, formula, are_counts)
    response = response_name(formula)
    condition = None if data.rows is None else Condition(data.rows, data.time, data.time_format)
    if condition is not None:
        condition.check(table, *filter(None, [people]))
    wanted = np.ones(len(table), dtype=bool)
    if data.cumulative:
        table.column(response)
        if condition is not None:
            wanted = _in_chosen_series(table, condition, data, response)
        if wanted.any():
            table = differences(table, wanted, data, response)
    populations = None if people is None else Populations(people, table, data, response, condition)
    if populations is not None:
        table = populations.joined(table)
    if condition is None:
        return Selection(table, table, None, populations)

    truth = np.where(wanted, condition.truth(table), 0)
    if populations is not None:
        # A row without a population is refused later, and not passed over for the lack of it.
        unmatched = populations.positions(table) < 0
        truth[unmatched] = (wanted & (condition.truth(table, _gained(table, populations)) != 0))[unmatched]
    return Selection(table, table.without(~chosen_by(condition, truth, table)), condition, populations)


def chosen_by(condition: Condition, truth: np.ndarray, table: Table) -> np.ndarray:
    """The mask of the rows where a condition is known to hold. There must be some."""
    if not (truth == 1).any():
        raise InputError(f'rows = "{condition.text}" keeps no row of {table.source}.')
    if len(undecided := np.flatnonzero(np.isnan(truth))):
        notice(
            f"{table.place(undecided[0])}: rows compares a cell that is missing or is no number, so it leaves out "
            f"{counted(len(undecided), 'such row')}."
        )
    return truth == 1


def _gained(table: Table, populations: Populations) -> list[str]:
    return [str(table.find(name)) for name in (*populations.brought, populations.exposure) if name]


def _in_chosen_series(table: Table, condition: Condition, data: DataSettings, response: str) -> np.ndarray:
    """The whole of each series that ``rows`` may keep a part of. A period that it leaves out still has a total."""
    period, codes = combined(table, [data.time]), column_codes(table, [response])
    series, read = series_of(table, data, response, period), condition.columns(table)
    labels = telling_apart(crossed(series, period), {name: codes[name] for name in read if name in codes})
    varying = [
        name for name in read if name not in labels and not (name in codes and follows_from(codes[name], series))
    ]
    texts = cell_texts(table, str(data.time))
    undated = np.isin(texts, [text for text in set(texts) if not text or marks_total(text)])
    return np.where(undated, condition.truth(table, [response]) == 1, condition.truth(table, varying) != 0)


def _check_keys(data: DataSettings, formula: str, are_counts: bool) -> None:
    for key in ("cumulative", "absent"):
        if getattr(data, key) and not are_counts:
            raise InputError(f"{key} is for counts, and this model has measurements.")
    if data.cumulative and data.time is None:
        raise InputError('cumulative takes differences between periods, so it needs their column, as in time = "date".')
    if data.cumulative and failures_name(formula):
        raise InputError("cumulative does not go with a column of non-cases in cbind(). Set trials instead.")
    if data.absent and data.population_table is None:
        raise InputError(
            'absent = "zero" needs the people in the strata that have no row. Set population_table to a table that '
            "has every area and stratum."
        )
