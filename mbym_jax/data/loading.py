"""The one way from settings to a dataset: read the table, join it to the graph, and check its rows."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mbym_jax.data.areas.ids import locate
from mbym_jax.data.areas.joining import describe_components, read_areas
from mbym_jax.data.checks.overview import RowCounts, overview
from mbym_jax.data.coverage import describe_coverage, describe_factors
from mbym_jax.data.dataset import Dataset
from mbym_jax.data.effects.terms import matrix_of_areas, read_written, with_terms
from mbym_jax.data.formula import read_parts, response_name
from mbym_jax.data.graph_files.matrices import read_structure_matrix
from mbym_jax.data.response import Responses, all_counts, for_each_outcome
from mbym_jax.data.rows import build_dataset
from mbym_jax.data.tables.table import Table
from mbym_jax.data.tables.table_files import read_table
from mbym_jax.data.term_rows import Signature
from mbym_jax.data.totals.search import Totals, TotalSearch
from mbym_jax.distributions.field import generic_field
from mbym_jax.errors import InputError, counted, naming, notice
from mbym_jax.graph import Graph
from mbym_jax.graph.graph import as_label
from mbym_jax.settings import DataSettings, Settings


def read_dataset(
    settings: Settings, kinds: Responses, signatures: Mapping[str, Signature], needs_response: bool = True
) -> Dataset:
    """A response that is not needed may be absent, and is then 0. A population needs one all the same."""
    data, formula, structure = settings.data, settings.model.formula, _read_structure(settings.model.C)
    table = _long_table(data, formula, needs_response or data.population is not None, isinstance(kinds, Mapping))
    counts = RowCounts(len(set(table.lines)), len(table))
    parts = read_parts(formula, table, signatures)
    written, for_graph = read_written(parts, table, signatures), structure
    if structure is None and settings.graph.file is None:
        for_graph = matrix_of_areas(written, table, settings)
    table, graph, areas = joined_rows(table, settings, for_graph, all_counts(kinds))
    dataset = replace(build_dataset(parts, table, graph, areas, kinds, data, needs_response), structure=structure)
    dataset = with_terms(dataset, table, settings, written, parts.offsets)
    if dataset.uses_neighbours(settings.model.latent):
        describe_components(dataset.graph)
    describe_coverage(dataset, table.source, bool(data.strata))
    describe_factors(dataset, table, data.outcome_column)
    counts.left_out["as totals"] = counts.stacked - len(table)
    return replace(dataset, read=overview(dataset, table, data, for_each_outcome(kinds, dataset.outcomes), counts))


def _read_structure(source: Any) -> sparse.csr_array | None:
    """generic2's ``C``, checked and made exactly symmetric."""
    if not isinstance(source, str | Path):
        return None if source is None else generic_field(source, False).structure
    with naming(source):
        return generic_field(read_structure_matrix(source), False).structure


def open_table(data: DataSettings) -> Table:
    """The table as it is laid out, with the user's markers of missing values."""
    table = read_table(data.table, data.area, sheet=data.sheet, decimal=data.decimal, encoding=data.encoding)
    if not len(table):
        raise InputError(f"{table.source} has no rows.")
    markers = data.missing or ()
    if not all(isinstance(marker, str | Real) and not isinstance(marker, bool) for marker in markers):
        raise InputError(f'missing = {list(markers)!r} should be a list of texts or numbers, as in [":", -999].')
    return replace(table, missing=tuple(map(as_label, markers)), key=data.area)


def _long_table(data: DataSettings, formula: str, needs_response: bool, by_outcome: bool) -> Table:
    """The long table, with its response under the formula's name."""
    table = open_table(data)
    if data.wide is not None:
        of_families = (data.expected, data.population, data.trials, data.sd) if by_outcome else ()
        table = table.stack(data.wide, str(data.outcome_column), optional=of_families)
    name = response_name(formula)
    if name not in table.frame.columns:
        if not needs_response and not _is_spare(table, name, data, formula):
            table = replace(table, frame=table.frame.assign(**{name: 0}))
        elif name and table.find(name):
            table = table.spelled(name)
    if data.area_name is not None:
        table.column(data.area_name)
    return table


def _is_spare(table: Table, name: str, data: DataSettings, formula: str) -> bool:
    """Whether simulated responses may replace the column ``name`` in another case. A coordinate "Y" is no "y"."""
    alike = [own for own in table.frame.columns if own.casefold() == name.casefold()]
    columns = (data.area, data.area_name, data.outcome_column, data.time, data.expected, data.population, data.trials)
    used = " ".join(
        [formula.partition("~")[2], *filter(None, (*columns, data.weights, data.sd)), *map(str, data.strata or ())]
    )
    mentioned = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", used, re.IGNORECASE)
    return len(alike) == 1 and not mentioned and not (table.parse(alike[0])[0] % 1 > 0).any()


def joined_rows(table: Table, settings: Settings, structure: Any, counts: bool) -> tuple[Table, Graph, np.ndarray]:
    """The table without its totals, the graph, and each row's position in it."""
    data, response = settings.data, response_name(settings.model.formula)
    if data.totals == "keep" or response not in table.frame.columns:
        return table, *read_areas(table, settings, structure)

    search = TotalSearch(table, data, response, counts)
    of_areas = search.of_areas()
    marked = np.logical_or.reduce([np.zeros(len(table), dtype=bool), *(totals.rows for totals in of_areas)])
    off_map, graph, areas = _join(table, marked, settings, structure)
    found = [totals._replace(rows=totals.rows & off_map) for totals in of_areas if (totals.rows & off_map).any()]
    found += search.on_the_map(marked & ~off_map, ~off_map) + search.within_areas(~off_map)
    dropped = _leave_out(table, found, data.totals == "drop")
    return table.without(dropped), graph, areas[~dropped[~off_map]]


def _join(table: Table, marked: np.ndarray, settings: Settings, structure: Any) -> tuple[np.ndarray, Graph, np.ndarray]:
    """Those of the ``marked`` rows that are no area of the map, the graph, and the other rows' positions in it."""
    if marked.any() and settings.graph.order == "rows":
        with suppress(InputError):  # by position, only the number of areas tells whether one is too many
            return np.zeros_like(marked), *read_areas(table, settings, structure)
    graph, areas = read_areas(table.without(marked), settings, structure)
    if marked.any() and settings.graph.order != "rows":
        ids = table.texts(settings.data.area)
        if (real := marked & (ids != "") & (locate(ids, graph.ids) >= 0)).any():
            marked = marked & ~real
            graph, areas = read_areas(table.without(marked), settings, structure)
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
