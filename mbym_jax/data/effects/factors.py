"""One structure on its column: its levels, and its map or matrix."""

from dataclasses import replace

import numpy as np

from mbym_jax.data.effects.calls import Call
from mbym_jax.data.effects.levels import LevelReader, binned, crossed
from mbym_jax.data.effects.sources import (
    ON_MATRICES,
    on_levels,
    read_constraints,
    read_matrix,
    read_second_map,
    read_sources,
    read_structure,
    read_unjoined_map,
    read_weights,
)
from mbym_jax.data.effects.splines import USUAL_SIZE, spline_levels
from mbym_jax.data.formula.syntax import Node
from mbym_jax.data.ordering import level_texts
from mbym_jax.data.term_rows import FactorRows, Levels
from mbym_jax.errors import InputError, counted, first_few, notice
from mbym_jax.settings import Settings

MAX_STEPS = 10_000
# The smallest gap, as a share of the range. A second-order walk's precision grows with the inverse of its cube.
CLOSEST = 1e-5


def _matrix_name(call: Call) -> str:
    return "C" if call.signature.on == "matrix" else "the structure"


class FactorReader:
    """``walked`` holds the columns that some structure puts in order, as they are."""

    def __init__(self, reader: LevelReader, settings: Settings, walked: set[str]) -> None:
        self.reader, self.settings, self.walked, self.graph = reader, settings, walked, reader.dataset.graph

    def factors(self, call: Call, alone: bool) -> list[FactorRows]:
        """One, except that an ``iid`` that is ``alone`` on a grid of areas and other levels is the product of two."""
        if len(call.columns) <= 1:
            factor = self._weighted(call) if "A" in call.given else self._on_column(call)
            if factor.levels.size < call.signature.fewest:
                raise InputError(
                    f"{call.levels_name or call.columns[0]} has {counted(factor.levels.size, 'level')} "
                    f"({first_few(factor.levels.names)}), and {call.structure}() needs at least "
                    f"{call.signature.fewest}. Make it a fixed effect."
                )
            constraints = read_constraints(call, self.settings, factor.levels.size)
            factor = replace(factor, constraints=constraints, sources=read_sources(call, self.settings))
            if call.signature.on == "matrices":
                factor = replace(factor, matrix=None)
            if call.signature.on == "structure":
                given = read_structure(call, self.settings)
                factor = replace(factor, matrix=None, given=given, given_as=call.given["structure"].name)
            return [factor]
        parts = [self._named(call, node) for node in call.columns]
        grid = crossed([part.levels for part in parts])
        if alone and len(grid.shape) > 1 and not any(call.options.values()):
            if parts[0].graph is not None or (len(parts) == 2 and parts[1].graph is not None):
                return [parts[0], self._joined(parts[1:])]
            if parts[-1].graph is not None:
                return [self._joined(parts[:-1]), parts[-1]]
        return [FactorRows(call.structure, grid, call.options)]

    def _on_column(self, call: Call) -> FactorRows:
        readers = {
            "names": self._named,
            "order": self._ordered,
            "map": self._mapped,
            "matrix": self._with_matrix,
            "matrices": self._with_matrix,
            "spline": self._spline,
            "structure": self._with_matrix,
        }
        return readers[call.signature.on](call, call.columns[0])

    def _weighted(self, call: Call) -> FactorRows:
        """Read a structure with ``A=``. On a column, it has the levels that it would have without that."""
        weights, names = read_weights(call, self.reader.table, self.settings)
        if not weights[np.flatnonzero(self.reader.dataset.informative)].nnz:
            raise InputError("A is 0 in every row that has a response. Remove the term.")
        factor = self._on_column(call) if call.columns else self._without_column(call, weights.shape[1], names)
        return replace(factor, levels=replace(factor.levels, row=on_levels(weights, names, factor.levels.names)))

    def _without_column(self, call: Call, size: int, names: list[str] | None) -> FactorRows:
        """The levels are those of a map, or else the columns of ``A``, which any order puts one step apart."""
        graph, matrix, values = None, None, None
        labels = tuple(names or map(str, range(1, size + 1)))
        if len(set(labels)) < size:
            raise InputError("two columns of A have one name. Give each its own, or pass A.to_numpy().")
        if call.signature.on == "map":
            if "graph" not in call.given:
                raise InputError(
                    f'the table has no column "{call.levels_name}". For the fit\'s own map write {call.structure}'
                    f"({self.reader.area}, A=...), and for another map give graph=."
                )
            graph = read_unjoined_map(call, self.settings)
            labels = graph.ids
        elif call.signature.on == "order":
            if size > MAX_STEPS:
                raise InputError(f"A has {size:,} columns, and the limit for {call.structure}() is {MAX_STEPS:,}.")
            values = np.arange(1.0, size + 1)
        elif call.signature.on in ON_MATRICES:
            matrix = read_matrix(call, self.settings)
            if matrix.shape[0] != size:
                raise InputError(
                    f"A has {size:,} columns, and {_matrix_name(call)} has {matrix.shape[0]:,} rows. "
                    "They must be as many."
                )
        levels = Levels({str(call.levels_name): labels}, np.zeros(0, dtype=int), values)
        return FactorRows(call.structure, levels, call.options, graph, matrix)

    def _spline(self, call: Call, node: Node) -> FactorRows:
        levels = spline_levels(
            "_".join(self.reader.columns(node)), self.reader.numbers(node), call.given.get("k", USUAL_SIZE)
        )
        return FactorRows(call.structure, levels, call.options)

    def _joined(self, parts: list[FactorRows]) -> FactorRows:
        return parts[0] if len(parts) == 1 else FactorRows(parts[0].structure, crossed([part.levels for part in parts]))

    def names(self, node: Node) -> Levels:
        """The levels of a column whose order does not matter."""
        return self.reader.names(node, self.reader.column(node) in self.walked)

    def _named(self, call: Call, node: Node) -> FactorRows:
        special = self.reader.column(node) in {self.reader.outcome, self.reader.time, *self.walked} - {self.reader.area}
        areas = None if special else self.reader.areas(node)
        return FactorRows(call.structure, areas or self.names(node), call.options, self.graph if areas else None)

    def _ordered(self, call: Call, node: Node) -> FactorRows:
        cyclic, bins = bool(call.options.get("cyclic")), call.given.get("bins")
        levels = self.reader.ordered(node, cyclic)
        if bins is not None:
            if not call.signature.fewest <= bins <= MAX_STEPS:
                raise InputError(f"bins must be from {call.signature.fewest} to {MAX_STEPS:,}.")
            levels = binned(levels, bins)
        if levels.size > MAX_STEPS:
            raise InputError(f"{node} has {levels.size:,} values, and the limit is {MAX_STEPS:,}. Group them: bins=25.")
        gaps = np.diff(np.asarray(levels.values))
        if len(gaps) < 2:
            return FactorRows(call.structure, levels, call.options)
        if cyclic and np.ptp(gaps) > 1e-6 * gaps.max():
            at = int(gaps.argmax())
            raise InputError(
                f'a cycle has even steps, and that from "{levels.names[at]}" to "{levels.names[at + 1]}" is longer '
                f"than others. Name every level of the cycle, as in factor({node}, levels = 1:12), or make even ones "
                "with cut()."
            )
        if gaps.min() < CLOSEST * gaps.sum():
            at = int(gaps.argmin())
            raise InputError(
                f'"{levels.names[at]}" and "{levels.names[at + 1]}" are too close: under {CLOSEST:g} of the range of '
                f"{node}. Round the values, or group them: bins=25."
            )
        return FactorRows(call.structure, levels, call.options)

    def _mapped(self, call: Call, node: Node) -> FactorRows:
        areas, column, table = self.reader.areas(node), self.reader.column(node), self.reader.table
        if "graph" not in call.given:
            if areas is None:
                raise InputError(
                    f"this is a spatial structure on a column that is not the map's. Write {call.structure}"
                    f'({self.reader.area}), or give {node} a map of its own: graph="file".'
                )
            return FactorRows(call.structure, areas, call.options, self.graph)
        if column is None:
            raise InputError(f"a map is joined to a column of ids, and {node} is not one.")
        absent = np.zeros(len(table), dtype=bool) if column == self.reader.area else level_texts(table, column) == ""
        if absent.all():
            raise InputError(f'column "{column}" is empty.')
        first, rows = self.graph if column == self.reader.area else None, np.full(len(table), -1)
        graph, rows[~absent] = read_second_map(call, column, table.without(absent), self.settings, first)
        if areas is not None and graph.digest == self.graph.digest:
            graph = self.graph
        return FactorRows(call.structure, Levels({column: graph.ids}, rows), call.options, graph)

    def _with_matrix(self, call: Call, node: Node) -> FactorRows:
        matrix = read_matrix(call, self.settings)
        size, areas = matrix.shape[0], self.reader.areas(node)
        if areas is not None and size == self.graph.n:
            return FactorRows(call.structure, areas, call.options, self.graph, matrix)
        if self.reader.column(node) == self.reader.area:
            raise InputError(f"{_matrix_name(call)} has {size:,} rows, and there are {self.graph.n:,} areas.")
        levels = self.names(node)
        (name,) = levels.labels
        if all(label.isascii() and label.isdigit() and 1 <= int(label) <= size for label in levels.names):
            position = np.array([*(int(label) - 1 for label in levels.names), -1])
            levels = Levels({name: tuple(map(str, range(1, size + 1)))}, position[levels.row])
        elif levels.size == size:
            notice(
                f"The rows of {_matrix_name(call)} are taken to be the levels of {node} in this order: "
                f"{first_few(levels.names)}."
            )
        else:
            raise InputError(
                f"{_matrix_name(call)} has {size:,} rows, and {node} has {counted(levels.size, 'level')}. Give a row "
                f"for each level, or a column that numbers the rows from 1 to {size}."
            )
        return FactorRows(call.structure, levels, call.options, None, matrix)
