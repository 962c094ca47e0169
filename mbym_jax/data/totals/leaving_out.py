"""Join a table to its graph, without the rows that add up others or lie off the map."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.areas.ids import locate
from mbym_jax.data.areas.joining import join_areas, open_graph
from mbym_jax.data.checks.overview import cases_in
from mbym_jax.data.formula import response_name
from mbym_jax.data.response import count_ranges
from mbym_jax.data.shaping.conditions import rows_key
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.search import Totals, TotalSearch
from mbym_jax.errors import InputError, counted, figure, first_few, notice
from mbym_jax.graph import Graph
from mbym_jax.settings import DataSettings, Settings


class Joined(NamedTuple):
    """The rows that stay, the graph, each row's position in it, and how many rows went for each reason."""

    table: Table
    graph: Graph
    areas: np.ndarray
    left_out: dict[str, int]


def joined_rows(table: Table, settings: Settings, structure: sparse.csr_array | None, counts: bool) -> Joined:
    """``structure`` is a matrix that can stand for the graph, and ``counts`` says that the responses add up."""
    data, response = settings.data, response_name(settings.model.formula)
    by_position, ids = settings.graph.order == "rows", table.texts(data.area)
    if by_position and data.off_map:
        raise InputError('off_map goes by the ids, so it does not go with order = "rows". Choose the areas with rows.')
    searches = data.totals != "keep" and response in table.frame.columns
    search = TotalSearch(table, data, response, counts) if searches else None
    of_areas = search.of_areas() if search else []
    marked = np.logical_or.reduce([np.zeros(len(table), dtype=bool), *(totals.rows for totals in of_areas)])
    unnamed = (ids == "") & (data.off_map is not None) & (ids != "").any()
    opened = open_graph(table.without(marked | unnamed), settings, structure)

    if by_position:
        # By position, only the number of areas tells whether one is too many.
        off_map = marked & (len(set(ids)) != opened.graph.n or "" in ids)
    else:
        off_map = (ids == "") | (locate(ids, opened.graph.ids) < 0)
    found = [totals._replace(rows=totals.rows & off_map) for totals in of_areas if (totals.rows & off_map).any()]
    gone, strangers = marked & off_map, off_map & ~marked
    if search and not off_map.all():
        found += search.of_regions(strangers & (ids != ""), ~off_map)
        gone = np.logical_or.reduce([gone, *(totals.rows for totals in found)])
        strangers &= ~gone
    if off_map.all() or not data.off_map:
        dropped_off = np.zeros_like(strangers)
    else:
        dropped_off, gone = strangers, gone | strangers

    def describe_strangers() -> str:
        rows = counted(int(strangers.sum()), "row")
        if not counts or response not in table.frame.columns:
            return rows
        lower, upper = count_ranges(table, response, data.suppressed)[0]
        return f"{rows}, with {cases_in(lower[strangers], upper[strangers])} cases"

    try:
        graph, areas = join_areas(opened, table.without(gone), settings, structure)
    except InputError as error:
        # Where few ids match, the column or the map is the wrong one, and to drop the rest would hide that.
        if data.off_map or not strangers.any() or len(set(ids[~off_map])) < opened.graph.n / 2:
            raise
        advice = f'If such rows belong to no area of the map, off_map = "drop" leaves out {describe_strangers()}.'
        raise InputError(f"{error} {advice}") from None
    if dropped_off.any():
        named = first_few(dict.fromkeys(ids[strangers]))
        notice(f"{table.source}: off_map leaves out {describe_strangers()}. Their ids are not on the map: {named}.")
    for totals in found:
        verb = "is a total of other rows, and is" if totals.rows.sum() == 1 else "are totals of other rows, and are"
        notice(f"{table.source}: {_named(table, totals.rows, totals.marks)} {verb} left out. The map has no such area.")
    found = search.on_the_map(marked & ~gone, ~gone) + search.within_areas(~gone) if search else []
    dropped = _leave_out(table, found, data)
    in_subgroups = sum(int((dropped & totals.subgroup.rows).sum()) for totals in found if totals.subgroup)
    left_out = {"as totals": int(((dropped | gone) & ~dropped_off).sum()) - in_subgroups}
    left_out |= {"as a subgroup": in_subgroups, "off the map": int(dropped_off.sum())}
    return Joined(table.without(dropped | gone), graph, areas[~dropped[~gone]], left_out)


def _leave_out(table: Table, found: list[Totals], data: DataSettings) -> np.ndarray:
    """Tell the user of each kind of total, and give the mask of the rows to leave out."""
    dropped = np.zeros(len(table), dtype=bool)
    for totals in found:
        named, one = f"{table.source}: {_named(table, totals.rows, totals.marks)}", totals.rows.sum() == 1
        what, them, verb = ("a total of other rows", "it", "is") if one else ("totals of other rows", "them", "are")
        lost = figure(totals.beyond_parts)
        if subgroup := totals.subgroup:
            parts = _named(table, subgroup.rows, subgroup.marks)
            overlap = f"{named} may be {what}, of which the table has only a subgroup: {parts}."
            if data.totals == "drop":
                dropped |= subgroup.rows
                notice(f"{overlap} The subgroup is left out, since the totals have {lost} cases more.")
            else:
                remedy = rows_key(data.rows, subgroup.without) if subgroup.without else 'totals = "drop"'
                notice(f"{overlap} Both are fitted, so its cases are counted twice. To leave it out, set {remedy}.")
        elif totals.certain or data.totals == "drop":
            dropped |= totals.rows
            reason = f"{verb if totals.certain else 'may be'} {what}, and {verb} left out"
            loss = f", with {lost} cases that no other row has" if totals.beyond_parts else ""
            notice(f'{named} {reason}{loss}. To fit {them} as data, set totals = "keep".')
        elif totals.is_outcome and totals.beyond_parts:
            notice(
                f"{named} may be {what}, with {lost} cases more. The outcomes then share cases, and the model takes "
                'their counts as independent. Set totals = "keep" if that is meant.'
            )
        else:
            loss = f" (with {lost} cases that no other row has)" if totals.beyond_parts else ""
            notice(
                f"{named} may be {what}, but {verb} fitted as data, so cases may be counted twice. "
                f'Set totals = "drop" to leave {them} out{loss}, or totals = "keep" if that is meant.'
            )
    return dropped


def _named(table: Table, rows: np.ndarray, marks: str) -> str:
    lines = list(dict.fromkeys(table.lines[rows]))
    places = ", ".join(map(str, lines[:4])) + (", ..." if len(lines) > 4 else "")
    return f"{counted(int(rows.sum()), 'row')} with {marks} ({'rows' if len(lines) > 1 else 'row'} {places})"
