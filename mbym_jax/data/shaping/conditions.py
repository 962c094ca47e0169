"""The conditions of ``rows``. They are parsed and worked out as a formula is, so they run no code."""

import json
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from mbym_jax.data.formula import arithmetic
from mbym_jax.data.formula.evaluation import Evaluator
from mbym_jax.data.formula.syntax import Node, parse, shortened, tokens_of
from mbym_jax.data.formula.values import LOGICAL, Vector, constant, positions
from mbym_jax.data.ordering import Cells, in_order, level_texts
from mbym_jax.data.tables.table import Table
from mbym_jax.data.totals.labels import marks_total
from mbym_jax.errors import InputError, first_few, nearest, unnoticed

_ORDERS = {"<", "<=", ">", ">="}
_ARITHMETIC = {*"+-*/^", "**", "%%", "%/%"}
_AS_IN_R = {"and": "&", "or": "|", "not": "!", "in": "%in%"}
_EXAMPLE = "as in \"sex == 'F' & year >= 2010\""


class Condition:
    """Its truth in a row is 1, 0, or NaN where a cell or a column is not known, by R's rules for NA."""

    def __init__(self, text: str, time: str | None = None, time_format: str | None = None) -> None:
        self.text, self.time, self.time_format = text, time, time_format
        with self._named():
            tokens = tokens_of(text)
            if not tokens:
                raise InputError(f"it is empty. Write a comparison, {_EXAMPLE}.")
            for token in tokens:
                if token.text in _AS_IN_R:
                    raise InputError(f'write {_AS_IN_R[token.text]} for "{token.text}".')
            self.tree = parse(tokens, among_terms=False)

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            problem = str(error).replace(" in the formula", "").replace("the formula", "it")
            raise InputError(f'rows = "{shortened(self.text)}": {problem.replace("Put +", "Put &")}') from None

    def columns(self, table: Table) -> list[str]:
        """Those of ``table`` that it reads."""
        return [name for name in map(table.find, _words(self.tree, table)) if name is not None]

    def check(self, *tables: Table) -> None:
        """Refuse a column that none of ``tables`` has, and give notice of a quoted value that no row has."""
        with self._named():
            for word in _words(self.tree, tables[0]):
                next((table for table in tables if table.find(word) is not None), tables[0]).column(word)
        for node in self.tree.walk():
            if node.labels[:1] not in (("==",), ("!=",), ("%in%",)) or not node.parts[0].is_name:
                continue
            column, holders = node.parts[0].word, [table for table in tables if table.find(node.parts[0].word)]
            known = list(dict.fromkeys(text for table in holders for text in cell_texts(table, column)))
            for value in (token.word for token in node.parts[1].tokens if token.kind == "text"):
                if known and value and value not in known:
                    message = f'rows looks for "{value}"{nearest(value, known)} in "{column}", and no row has it.'
                    holders[0].tell(value, column, f"{message} The values are {first_few(known, 8)}.")

    def truth(self, table: Table, unknown: Collection[str] = (), fitted: int | None = None) -> np.ndarray:
        """The columns ``unknown`` count as absent. A summary such as ``max(year)`` is of the first ``fitted`` rows."""

        def truth_of(node: Node) -> Vector:
            if node.kind == "group":
                return truth_of(node.parts[0])
            if node.kind == "unary" and node.labels == ("!",):
                return arithmetic.unary("!", truth_of(node.parts[0]))
            if node.kind == "chain" and node.labels[-1] in ("&", "|"):
                return arithmetic.binary(node.labels[-1], truth_of(_without_last(node)), truth_of(node.parts[-1]))
            names = [table.find(word) for word in _words(node, table)]
            if any(name is None or name in unknown for name in names):
                return Vector(np.full(len(table), np.nan), "logical", per_row=True)
            return Vector(self._comparison(node, table, fitted).astype(float), "logical", per_row=True)

        with self._named():
            return truth_of(self.tree).values

    def _comparison(self, node: Node, table: Table, fitted: int | None) -> np.ndarray:
        """The truth of a part that has no ``&``, ``|`` or ``!`` outside it."""
        words = _words(node, table)
        if node.kind == "call" and node.word == "duplicated" and all(part.is_name for part in node.parts):
            cells = pd.DataFrame({word: table.written(word) for word in words}) if words else table.frame.astype(str)
            return cells.duplicated().to_numpy()
        if node.kind == "call" and node.word == "is.na" and len(node.parts) == 1 and node.parts[0].is_name:
            return level_texts(table, words[0]) == ""
        symbols, has_text = {token.text for token in node.tokens}, any(token.kind == "text" for token in node.tokens)
        if symbols & _ORDERS and len(node.tokens) == 3 and has_text and words:
            return self._ordered(node, table, words[0])

        def read(name: str, as_factor: bool) -> Vector:
            texts = cell_texts(table, name)
            if set(texts) <= {*LOGICAL, ""} and not has_text:
                return Vector(np.array([LOGICAL.get(text, np.nan) for text in texts]), "logical", per_row=True)
            if has_text and not symbols & _ORDERS:
                return Vector(texts, "text", per_row=True)
            numbers, other_text = table.parse(name)
            if other_text.any() and not symbols & (_ORDERS | _ARITHMETIC):
                return Vector(texts, "text", per_row=True)
            if other_text.any() and np.isnan(numbers).all():
                if has_text:
                    return Vector(texts, "text", per_row=True)
                example = f"{as_written(name)} >= {quoted(texts[np.argmax(other_text)])}"
                raise InputError(f'"{name}" holds no numbers. Put a period or a band in quotes, as in {example}.')
            if "%in%" in symbols:
                numbers[np.isnan(numbers)] = np.inf  # as in R, a missing value is in no list
            return Vector(numbers, "number", per_row=True)

        evaluator = Evaluator(table, read, fitted)
        with unnoticed():
            evaluator.check_words(list(node.tokens))
            value = evaluator.evaluate(node)
        if not isinstance(value, Vector) or value.kind != "logical" or not value.per_row:
            raise InputError(f"{shortened(node)} is not true or false in each row. Write a comparison, {_EXAMPLE}.")
        return value.values

    def _ordered(self, node: Node, table: Table, column: str) -> np.ndarray:
        """``date >= '2021-03-01'``, in the order that a term would give the periods or bands."""
        cells, limit = Cells(table, column), next(token.word for token in node.tokens if token.kind == "text")
        labels = cells.declared
        ranks = np.arange(len(labels), dtype=float)
        if not (cells.is_ordered and limit in labels):
            labels = [text for text in dict.fromkeys([*cells.texts, limit]) if text and not marks_total(text)]
            first_lines = dict(zip(cells.texts[::-1], table.lines[::-1], strict=True))
            lines = np.array([first_lines.get(label, 0) for label in labels])
            is_time = self.time is not None and table.find(self.time) == table.find(column)
            try:
                with unnoticed():
                    distinct = Cells(Table(pd.DataFrame({column: labels}), table.source, lines), column)
                    ranks = in_order(distinct, self.time_format, is_time).row.astype(float)
            except InputError as error:
                if limit in first_lines:
                    raise
                raise InputError(
                    f'"{limit}" cannot be put in order with the values of "{column}". Write one that the column has, '
                    f"such as {first_few(labels[:1])}."
                ) from error

        def side(part: Node) -> Vector:
            texts = constant(limit) if part.kind == "text" else Vector(cells.texts, "text", per_row=True)
            at = positions(texts, Vector(np.array(labels, dtype=object), "text"))
            return Vector(np.append(ranks, np.nan)[at], "number", texts.per_row)

        return arithmetic.binary(node.labels[0], *map(side, node.parts)).values


def _words(node: Node, table: Table) -> list[str]:
    """The names in ``node`` that stand for columns, whether ``table`` has them or not."""
    is_column = Evaluator(table, lambda name, _: constant(name)).is_column
    return list(dict.fromkeys(token.word for token in node.tokens if is_column(token)))


def cell_texts(table: Table, column: str) -> np.ndarray:
    """A column as a condition sees it. Dates lose the hour of midnight, and "NA" is a name like any other."""
    texts = level_texts(table, column)
    return np.where(texts == "", table.texts(column), texts)


def _without_last(chain: Node) -> Node:
    if len(chain.parts) == 2:
        return chain.parts[0]
    return Node("chain", chain.tokens[: -len(chain.parts[-1].tokens) - 1], chain.parts[:-1], chain.labels[:-1])


def as_written(column: str) -> str:
    """A column's name as a formula writes it."""
    return column if column.isidentifier() and column not in _AS_IN_R else f"`{column}`"


def quoted(value: str) -> str:
    """A cell's text as a formula writes it."""
    return f'"{value}"' if "'" in value else f"'{value}'"


def among(column: str, values: Iterable[str], negated: bool = False) -> str:
    """The condition that ``column`` holds one of ``values``, or none of them."""
    listed = [quoted(value) for value in values]
    if len(listed) == 1:
        return f"{as_written(column)} {'!=' if negated else '=='} {listed[0]}"
    test = f"{as_written(column)} %in% c({', '.join(listed)})"
    return f"!({test})" if negated else test


def rows_key(current: str | None, condition: str) -> str:
    """The line of a config that adds ``condition`` to the ``current`` one."""
    return "rows = " + json.dumps(f"({current}) & {condition}" if current else condition, ensure_ascii=False)
