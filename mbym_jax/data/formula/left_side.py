"""The left side of a formula: a column, or ``cbind(successes, failures)``."""

from collections.abc import Mapping, Sequence

import numpy as np

from mbym_jax.data.formula.evaluation import Evaluator
from mbym_jax.data.formula.syntax import Node, parse, split, wrong_shape
from mbym_jax.data.formula.values import Vector
from mbym_jax.data.response import Response, read_counts, read_trials
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError


def left_side(formula: str) -> tuple[Node, Node | None]:
    """The response's column, and the failures if there are any."""
    tokens, _ = split(formula)
    if tokens[0].kind != "function" or tokens[0].word != "cbind":
        if len(tokens) > 1 or tokens[0].kind not in ("name", "quoted"):
            raise wrong_shape(formula)
        return parse(tokens), None
    pair = parse(tokens)
    if pair.kind != "call" or len(pair.parts) != 2 or not pair.parts[0].is_name:
        raise InputError(
            f"{pair} in the formula: cbind() takes the column of cases and then the number of others, as in "
            "cbind(y, n - y). For several outcomes, set outcome or wide."
        )
    return pair.parts[0], pair.parts[1]


def response_name(formula: str) -> str:
    """The column of the response, or of the successes, as the formula spells it."""
    return left_side(str(formula))[0].word


def failures_name(formula: str) -> str | None:
    """The column of failures in ``cbind(cases, noncases)``, which must change whenever the cases do."""
    failures = left_side(str(formula))[1]
    return failures.word if failures is not None and failures.is_name else None


def read_pair(
    table: Table,
    column: str,
    response: Response,
    failures: Node,
    trials: str | None,
    suppressed: Mapping[str, Sequence[int]] | None,
    fractional: bool = False,
) -> np.ndarray:
    """The trials that ``cbind(column, failures)`` stands for. They must agree with the column ``trials``, if set."""
    pair = f"cbind({column}, {failures})"
    low, high = _totals(table, column, response, failures, suppressed, fractional)
    if trials is not None:
        stated = read_trials(table, trials, response, column, fractional)
        for row in np.flatnonzero((stated < low * (1 - 1e-14)) | (stated > high * (1 + 1e-14)))[:1]:
            total = f"{low[row]:.15g} to {high[row]:.15g}" if high[row] > low[row] else f"{low[row]:.15g}"
            raise InputError(
                f"{table.place(row, trials)}: trials is {stated[row]:.15g}, but {pair} adds up to {total}. The second "
                "part of cbind() counts those who are not cases. Mend it, or leave trials out."
            )
        return np.where(np.isnan(stated) & (low == high), low, stated)
    for row in np.flatnonzero((low < high) & ~np.isnan(response.lower))[:1]:
        raise InputError(
            f"{table.place(row)}: a count in {pair} is suppressed, so the number of trials is not known. Give a "
            f"column of the numbers at risk, as in cbind({column}, n - {column})."
        )
    name = f"{column} + ({failures})"
    frame = table.frame[[column]].assign(**{name: np.where(low == high, low, np.nan)})
    return read_trials(
        Table(frame, table.source, table.lines, origins=table.origins), name, response, column, fractional
    )


def _totals(
    table: Table,
    column: str,
    response: Response,
    failures: Node,
    suppressed: Mapping[str, Sequence[int]] | None,
    fractional: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that successes and failures add up to in each row."""
    counted = ~np.isnan(response.lower)
    if failures.is_name:
        if table.column(failures.word).name == column:
            raise InputError(f"cbind({column}, {failures}) in the formula names one column twice.")
        others = read_counts(table, failures.word, suppressed, fractional)
        table.refuse(np.isnan(others.lower) & counted, failures.word, "is missing, but the row has a count.")
        return response.lower + others.lower, response.upper + others.upper

    def read(name: str, cases: np.ndarray) -> Vector:
        values = cases if name == column else table.numbers(name)
        table.refuse(np.isnan(values) & counted, name, "is missing, but the row has a count.")
        return Vector(values, per_row=True)

    def total(cases: np.ndarray) -> np.ndarray:
        evaluator = Evaluator(table, lambda name, _: read(name, cases))
        evaluator.check_words(list(failures.tokens))
        others = evaluator.evaluate(failures)
        if not isinstance(others, Vector) or others.is_names or (not others.per_row and others.values.shape != (1,)):
            raise InputError(f"{failures} in cbind() must be one number for each row, as in cbind(y, n - y).")
        return cases + others.numbers()

    if failures.labels == ("-",) and failures.kind == "chain" and all(part.is_name for part in failures.parts):
        whole, part = (str(table.column(side.word).name) for side in failures.parts)
        if part == column != whole:
            return (read_trials(table, whole, response, column, fractional),) * 2
    # A missing count is tried at 0 and at 1. If the totals agree, the trials do not depend on it.
    ends = total(np.where(counted, response.lower, 0)), total(np.where(counted, response.upper, 1))
    known = counted | (ends[0] == ends[1])
    return np.where(known, np.minimum(*ends), np.nan), np.where(known, np.maximum(*ends), np.nan)
