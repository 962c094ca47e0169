"""From the settings of ``[data]`` to the rows that are fitted, joined to their graph."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mbym_jax.data.areas import read_areas
from mbym_jax.data.formula import response_name
from mbym_jax.data.ids import locate
from mbym_jax.data.table import Table
from mbym_jax.data.table_files import read_table
from mbym_jax.data.totals import Totals, TotalSearch
from mbym_jax.errors import InputError, check_choice, counted, notice
from mbym_jax.graph import Graph
from mbym_jax.graph.graph import as_label


def long_table(config: dict[str, Any], needs_response: bool) -> Table:
    """The long table, with its response under the formula's name. ``config`` gets the names that results need."""
    reading = {key: config[key] for key in ("sheet", "decimal", "encoding")}
    table = read_table(config["table"], config["area"], **reading)
    if not len(table):
        raise InputError(f"{table.source} has no rows.")
    markers = config["missing"] or ()
    if not all(isinstance(marker, str | Real) and not isinstance(marker, bool) for marker in markers):
        raise InputError(f'missing = {markers!r} should be a list of texts or numbers, as in [":", -999].')
    table = replace(table, missing=tuple(map(as_label, markers)), key=config["area"])
    if config["wide"] is not None:
        config["outcome"] = config["outcome"] or "outcome"
        table = table.stack(config["wide"], config["outcome"])
    name = response_name(config["formula"])
    if name not in table.frame.columns:
        if not needs_response and not _is_spare(table, name, config):
            table = replace(table, frame=table.frame.assign(**{name: 0}))
        elif name and table.find(name):
            table = table.spelled(name)
    if config["area_name"] is not None:
        config["area_name"] = table.column(config["area_name"]).name
    return table


def _is_spare(table: Table, name: str, config: Mapping[str, Any]) -> bool:
    """Whether simulated responses may replace the column ``name`` in another case. A coordinate "Y" is no "y"."""
    alike = [own for own in table.frame.columns if own.casefold() == name.casefold()]
    keys = ("area", "area_name", "outcome", "expected", "population", "trials", "strata")
    used = " ".join([config["formula"].partition("~")[2], *(str(config[key] or "") for key in keys)])
    mentioned = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", used, re.IGNORECASE)
    return len(alike) == 1 and not mentioned and not (table.parse(alike[0])[0] % 1 > 0).any()


def joined_rows(
    table: Table, config: Mapping[str, Any], structure: Any, counts: bool
) -> tuple[Table, Graph, np.ndarray]:
    """The table without its totals, the graph, and each row's position in it."""
    if config["totals"] is not None:
        check_choice("totals", config["totals"], ("keep", "drop"))
    response = response_name(config["formula"])
    if config["totals"] == "keep" or response not in table.frame.columns:
        return table, *read_areas(table, config, structure)

    search = TotalSearch(table, config, response, counts)
    of_areas = search.of_areas()
    marked = np.logical_or.reduce([np.zeros(len(table), dtype=bool), *(totals.rows for totals in of_areas)])
    off_map, graph, areas = _join(table, marked, config, structure)
    found = [totals._replace(rows=totals.rows & off_map) for totals in of_areas if (totals.rows & off_map).any()]
    found += search.on_the_map(marked & ~off_map, ~off_map) + search.within_areas(~off_map)
    dropped = _leave_out(table, found, config["totals"] == "drop")
    return table.without(dropped), graph, areas[~dropped[~off_map]]


def _join(
    table: Table, marked: np.ndarray, config: Mapping[str, Any], structure: Any
) -> tuple[np.ndarray, Graph, np.ndarray]:
    """Those of the ``marked`` rows that are no area of the map, the graph, and the other rows' positions in it."""
    if marked.any() and config["order"] == "rows":
        with suppress(InputError):  # by position, only the number of areas tells whether one is too many
            return np.zeros_like(marked), *read_areas(table, config, structure)
    graph, areas = read_areas(table.without(marked), config, structure)
    if marked.any() and config["order"] != "rows":
        ids = table.texts(config["area"])
        if (real := marked & (ids != "") & (locate(ids, graph.ids) >= 0)).any():
            marked = marked & ~real
            graph, areas = read_areas(table.without(marked), config, structure)
    return marked, graph, areas


def _leave_out(table: Table, found: list[Totals], suspects_too: bool) -> np.ndarray:
    """Tell the user of each kind of total, and give the mask of the rows to leave out."""
    dropped = np.zeros(len(table), dtype=bool)
    for rows, marks, certain in found:
        lines = list(dict.fromkeys(table.lines[rows]))
        places = ", ".join(map(str, lines[:4])) + ", ..." * (len(lines) > 4)
        one = rows.sum() == 1
        named = f"{table.source}: {counted(int(rows.sum()), 'row')} with {marks} (row{'s' * (len(lines) > 1)} {places})"
        what, them = ("a total of other rows", "it") if one else ("totals of other rows", "them")
        verb = "is" if one else "are"
        if certain or suspects_too:
            dropped |= rows
            reason = f"{verb if certain else 'may be'} {what}, and {verb} left out"
            notice(f'{named} {reason}. To fit {them} as data, set totals = "keep".')
        else:
            notice(
                f"{named} may be {what}, but {verb} fitted as data, so cases may be counted twice. "
                f'Set totals = "drop" to leave {them} out, or totals = "keep" if that is meant.'
            )
    return dropped
