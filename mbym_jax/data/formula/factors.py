"""R's functions that make factors, and formulaic's ``C``."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import C, PolyContrasts

from mbym_jax.data.formula.values import FALSE, TRUE, Columns, RowError, Vector, constant, positions
from mbym_jax.errors import InputError, counted, first_few, notice

_THREE = constant(3)


def _from_codes(codes: np.ndarray, names: Any, is_ordered: bool = False) -> Vector:
    """Levels that share a name are merged. Those that no row has are dropped, as R's model fits drop them."""
    values = np.array(names, dtype=object)[codes]
    present = set(values)
    if unused := [name for name in dict.fromkeys(names) if name not in present]:
        notice(f"The formula leaves out {counted(len(unused), 'level')} that no row has: {first_few(unused)}.")
    return Vector(values, "factor", True, tuple(dict.fromkeys(names)), is_ordered)


def _own_levels(x: Vector) -> Vector:
    if not x.per_row:
        raise InputError("x must come from a column.")
    if not x.is_names:
        x.labels()  # Refuses NaN.
        names = Vector(np.unique(x.values), x.kind).labels()
        return Vector(np.array(list(dict.fromkeys(names)), dtype=object), "text")
    present = set(x.values)
    return Vector(np.array([level for level in x.levels or sorted(present) if level in present], dtype=object), "text")


def _codes(x: Vector, levels: Vector) -> np.ndarray:
    if levels.per_row or len(set(levels.labels())) < levels.values.size:
        raise InputError('levels must name each level once, as in c("low", "high").')
    codes = positions(x, levels)
    if (codes < 0).any():
        raise RowError(codes < 0, f'is given "{x.labels()[codes < 0][0]}", which is not among its levels.')
    return codes


def factor(x: Vector, levels: Vector | None = None, labels: Vector | None = None, *, ordered: Vector = FALSE) -> Vector:
    natural = _own_levels(x)
    if levels is None:
        codes, names = positions(Vector(x.labels(), "text"), natural), natural.values
        if x.kind == "text" and labels is not None and list(names) != sorted(names, key=str.casefold):
            raise InputError(f"the order of {first_few(names)} in R depends on its language. Give levels with labels.")
    else:
        codes, names = _codes(x, levels), levels.labels()
    if labels is not None:
        given = list(labels.labels())
        if labels.per_row or len(given) not in (1, len(names)):
            raise InputError(f"it has {counted(len(given), 'label')} for {counted(len(names), 'level')}.")
        names = np.array(given if len(given) == len(names) else [f"{given[0]}{at + 1}" for at in range(len(names))])
    return _from_codes(codes, names.tolist(), ordered.flag("ordered"))


def ordered_factor(x: Vector, levels: Vector | None = None, labels: Vector | None = None) -> Vector:
    return factor(x, levels, labels, ordered=TRUE)


def relevel(x: Vector, ref: Vector) -> Vector:
    if ref.per_row or ref.values.shape != (1,):
        raise InputError("ref must be one level, in quotes.")
    levels = list(x.levels or _own_levels(x).values)
    if ref.kind == "number" and x.kind != "number":
        at = ref.count("ref") - 1
        if at >= len(levels):
            hint = f' For the level of that name, write ref = "{at + 1}".' if str(at + 1) in levels else ""
            raise InputError(f"ref = {at + 1} is a position, and x has {counted(len(levels), 'level')}.{hint}")
        if str(at + 1) in levels and levels[at] != str(at + 1):
            notice(f'relevel() takes ref = {at + 1} for a position, as R does, so the reference is "{levels[at]}".')
    else:
        at = positions(ref, Vector(np.array(levels, dtype=object), "text"))[0]
        if at < 0:
            raise InputError(f'"{ref.labels()[0]}" is not a level. The levels are {first_few(levels, 12)}.')
    return Vector(x.labels(), "factor", x.per_row, (levels.pop(at), *levels))


def cut(
    x: Vector,
    breaks: Vector,
    labels: Vector | None = None,
    include_lowest: Vector = FALSE,
    right: Vector = TRUE,
    dig_lab: Vector = _THREE,
) -> Vector:
    values, edges = x.covariate(), np.sort(breaks.constants("breaks"))
    if len(edges) == 1:
        fitted = values[: x.fitted]
        edges = np.linspace(fitted.min(), fitted.max(), breaks.count("breaks", least=2) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(fitted) / 1000
    if len(set(edges)) < len(edges):
        raise InputError("two of its breaks are the same.")
    closed_right, closed_end = right.flag("right"), include_lowest.flag("include.lowest")
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    at_end = values == edges[0 if closed_right else -1]
    if closed_end:
        codes[at_end] = 0 if closed_right else len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        mend = "Add include.lowest = TRUE." if at_end[outside][0] else "Widen the breaks."
        raise RowError(outside, f"is given {values[outside][0]:.15g}, which is in none of its intervals. {mend}")
    if labels is None:
        return _from_codes(codes, _intervals(edges, closed_right, closed_end, dig_lab.count("dig.lab")))
    if labels.kind == "logical" and labels.values.tolist() == [0]:
        return Vector(codes + 1.0, "number", per_row=True)
    if labels.per_row or labels.values.size != len(edges) - 1:
        raise InputError(f"it has {counted(labels.values.size, 'label')} for {counted(len(edges) - 1, 'interval')}.")
    return _from_codes(codes, labels.labels().tolist())


def _intervals(edges: np.ndarray, closed_right: bool, closed_end: bool, least_digits: int) -> list[str]:
    for digits in range(min(least_digits, 17), 18):
        ends = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [("({},{}]" if closed_right else "[{},{})").format(*ends[at : at + 2]) for at in range(len(ends) - 1)]
    if closed_end:
        end = 0 if closed_right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def categorical(
    x: Vector, contrasts: Vector | None = None, *, levels: Vector | None = None, spans_intercept: Vector = TRUE
) -> Vector:
    """formulaic's ``C``, which names levels as Python writes them."""
    as_factor = factor(x, levels)
    if levels is not None:
        data: Any = pd.Categorical.from_codes(_codes(x, levels), _python_values(levels))
    elif x.stored is not None or not x.is_names:
        data = pd.Categorical(_python_values(x) if x.stored is None else x.stored)
    else:
        data = _present(as_factor)
    spans, matrix, width = spans_intercept.flag("spans_intercept"), None, len(data.categories) - 1
    if contrasts is not None:
        if contrasts.per_row or contrasts.is_names or len(contrasts.values) != len(data.categories):
            raise InputError(
                "contrasts must be a list with a row of numbers for each level. relevel() sets the reference level."
            )
        matrix = contrasts.numbers().reshape(len(data.categories), -1)
        width = matrix.shape[1]
    coded = C(pd.Series(data), matrix, spans_intercept=spans)
    return replace(as_factor, columns=Columns(width if spans else len(data.categories), spans, lambda _: coded))


def _python_values(x: Vector) -> np.ndarray:
    return x.values.ravel().astype(bool) if x.kind == "logical" else x.values.ravel()


def _present(x: Vector) -> pd.Categorical:
    return pd.Categorical(x.labels(), _own_levels(x).values)


def factor_columns(x: Vector) -> Columns:
    """Contrasts with the first level, or polynomial ones for a factor that the formula calls ordered."""
    data = x.stored if isinstance(x.stored, pd.Categorical) else _present(x)
    contrasts = PolyContrasts() if x.ordered and x.stored is None and len(data.categories) > 1 else None
    return Columns(len(data.categories) - 1, True, lambda _: C(pd.Series(data), contrasts))
