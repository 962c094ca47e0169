"""``time_columns``: stack a table that has a column for each period."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mbym_jax.data.ordering import Cells, in_order
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, first_few, unnoticed
from mbym_jax.settings import DataSettings

_MARK = "{time}"


def stack_periods(table: Table, data: DataSettings, needed: bool = True) -> Table:
    """Each period's rows in turn. Unless the columns are ``needed``, a table without them stays as it is."""
    if not data.time_columns:
        return table
    time = data.time
    if time is None:
        raise InputError('time_columns needs a name for the new column of periods, as in time = "year".')
    if table.find(time):
        if not needed:
            return table
        raise InputError(
            f'{table.source} has a column "{time}" already, and time_columns needs that name for its periods. '
            "Set time to a new name."
        )
    found = {name: _columns_of(table, data, name, pattern) for name, pattern in data.time_columns.items()}
    for name, columns in found.items():
        if needed and not columns:
            raise InputError(
                f'time_columns: no column of {table.source} is "{data.time_columns[name]}" with a period for {_MARK}. '
                f"Its columns are {first_few(table.frame.columns, 12)}."
            )
    found = {name: columns for name, columns in found.items() if columns}
    return _stacked(table, time, found) if found else table


def _columns_of(table: Table, data: DataSettings, name: str, pattern: str) -> dict[str, str]:
    """The column of each period."""
    if not isinstance(pattern, str) or pattern.count(_MARK) != 1:
        raise InputError(f'time_columns: "{name}" needs a pattern with one {_MARK}, as in {name} = "{name}_{_MARK}".')
    shape = re.compile("(.+)".join(map(re.escape, pattern.split(_MARK))), re.IGNORECASE)
    fitting = {
        column: match[1].removesuffix(" 00:00:00").strip()
        for column in table.frame.columns
        if (match := shape.fullmatch(column)) and column != table.find(data.area)
    }
    periods = {column: period for column, period in fitting.items() if _is_period(period, data.time_format)}
    passed = [column for column, period in fitting.items() if column not in periods and period[0].isdigit()]
    if periods and passed:
        table.tell("stack", name, f"time_columns passes over {first_few(passed)}, where it finds no period.")
    columns = {period: column for column, period in periods.items()}
    if len(columns) < len(periods):
        twins = [column for column, period in periods.items() if list(periods.values()).count(period) > 1]
        raise InputError(f"{table.source}: the columns {first_few(twins)} are of one period. Rename all but one.")
    return columns


def _is_period(text: str, time_format: str | None) -> bool:
    try:
        with unnoticed():
            in_order(Cells(Table.from_frame(pd.DataFrame({"period": [text]})), "period"), time_format, is_time=True)
    except InputError:
        return False
    return True


def _stacked(table: Table, time: str, found: dict[str, dict[str, str]]) -> Table:
    periods = list(dict.fromkeys(period for columns in found.values() for period in columns))
    sources = [column for columns in found.values() for column in columns.values()]
    if replaced := [name for name in found if name in table.frame.columns and name not in sources]:
        table.tell("stack", time, f"time_columns makes {first_few(replaced)} anew, in place of the table's column.")
    rows = np.tile(np.arange(len(table)), len(periods))
    frame = table.frame.drop(columns=[*sources, *replaced]).iloc[rows].reset_index(drop=True)
    frame[time], origins = np.repeat(periods, len(table)), {}
    empty = pd.Series(None, table.frame.index, dtype=object)
    for name, columns in found.items():
        if lacking := [period for period in periods if period not in columns]:
            table.tell("lacking", name, f'no column gives "{name}" for {first_few(lacking)}, so it is missing there.')
        parts = [table.column(columns[period]).astype(object) if period in columns else empty for period in periods]
        frame[name] = pd.concat(parts, ignore_index=True).infer_objects()
        origins[name] = np.repeat([columns.get(period, name) for period in periods], len(table))
    return replace(table, frame=frame, lines=table.lines[rows], origins=origins)


def stacking_advice(data: DataSettings) -> str:
    """What to write in place of a ``wide`` that lists periods, or of an ``outcome`` that holds them."""
    if data.wide is None:
        return "leave outcome out."
    patterns = []
    for name in next(iter(data.wide.values())):
        label, column = next((str(label), str(columns[name])) for label, columns in data.wide.items())
        pattern = column.replace(label, _MARK, 1) if label in column else re.sub(r"\d+(?=\D*$)", _MARK, column)
        patterns.append(f'{name if name.isidentifier() else json.dumps(name)} = "{pattern}"')
    keys = f'time_columns = {{ {", ".join(patterns)} }}, with time = "{data.outcome_column}"'
    return f"replace wide and outcome by {keys}."
