"""R's operators, and its functions of numbers."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from mbym_jax.data.formula.values import FALSE, ONE, Vector, comparable, constant, positions, text_numbers, together
from mbym_jax.errors import InputError, first_few, notice

MAX_SEQUENCE = 10_000
_ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ARITHMETIC |= {"%%": np.mod, "%/%": np.floor_divide}
_ORDER: dict[str, np.ufunc] = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def unary(operator: str, x: Vector) -> Vector:
    values = x.numbers(f"what follows {operator}")
    if operator == "!":
        return Vector(1 - abs(np.sign(values)), "logical", x.per_row)
    return Vector(-x.values if operator == "-" else x.values, "number", x.per_row)


def binary(operator: str, left: Vector, right: Vector) -> Vector:
    if operator == ":":
        return seq(left, right)
    if operator == "%in%":
        _mention_absent(left, right)
        return Vector((positions(left, right) >= 0).astype(float), "logical", left.per_row)
    per_row = together(left, right)
    if operator in ("==", "!=", *_ORDER):
        return Vector(_compare(operator, left, right), "logical", per_row)
    a, b = (side.numbers(f"each side of {operator}") for side in (left, right))
    if operator in ("&", "|"):
        # One side may settle the result although the other is unknown.
        a, b, settled = abs(np.sign(a)), abs(np.sign(b)), float(operator == "|")
        return Vector(np.where((a == settled) | (b == settled), settled, a * b), "logical", per_row)
    values = _ARITHMETIC[operator](a, b)
    if not per_row and not np.isfinite(values).all():
        raise InputError(f"a part comes to {values[~np.isfinite(values)][0]}, and it may hold only finite numbers.")
    return Vector(values, "number", per_row)


def _compare(operator: str, left: Vector, right: Vector) -> np.ndarray:
    if operator not in _ORDER:
        _mention_absent(left, right)
        _mention_absent(right, left)
        values = np.equal(*comparable(left, right)) == (operator == "==")
    elif left.ordered or right.ordered:
        levels = Vector(np.array(left.levels if left.ordered else right.levels, dtype=object), "text")
        a, b = positions(left, levels), positions(right, levels)
        if min(a.min(), b.min()) < 0:
            raise InputError(f"it compares a factor with what is not among its levels, {first_few(levels.values)}.")
        values = _ORDER[operator](a, b)
    else:
        values = _ORDER[operator](*(side.numbers(f"each side of {operator}") for side in (left, right)))
    unknown = reduce(np.logical_or, [np.isnan(side.numbers()) for side in (left, right) if not side.is_names], False)
    return np.where(unknown, np.nan, values)


def _mention_absent(column: Vector, wanted: Vector) -> None:
    if column.per_row and not wanted.per_row and (column.is_names or wanted.is_names):
        absent = wanted.labels()[positions(wanted, column) < 0]
        if len(absent):
            known = first_few(dict.fromkeys(column.labels()))
            notice(f"The formula looks for {first_few(absent)}, which no row has. The values are {known}.")


def elementwise(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Vector], Vector]:
    return lambda x: Vector(function(x.numbers()), "number", x.per_row)


def summary(function: Callable[[np.ndarray], float]) -> Callable[..., Vector]:
    def summarise(x: Vector, *, na_rm: Vector = FALSE) -> Vector:
        return constant(float(function(_known(x, na_rm))))

    return summarise


def _known(x: Vector, na_rm: Vector) -> np.ndarray:
    values = x.numbers().ravel()[: x.fitted]
    return values[~np.isnan(values)] if na_rm.flag("na.rm") and not np.isnan(values).all() else values


def parallel(function: np.ufunc) -> Callable[..., Vector]:
    def extreme(x: Vector, *more: Vector) -> Vector:
        per_row = together(x, *more)
        return Vector(reduce(function, (part.numbers("each argument") for part in (x, *more))), "number", per_row)

    return extreme


def log(x: Vector, base: Vector | None = None) -> Vector:
    if base is None:
        return Vector(np.log(x.numbers()), "number", x.per_row)
    per_row, bases = together(x, base), base.numbers("base")
    if not (bases > 0).all() or (bases == 1).any():
        raise InputError("base must be positive, and not 1.")
    exact = {2.0: np.log2, 10.0: np.log10}.get(bases[0]) if len(bases) == 1 else None
    return Vector(exact(x.numbers()) if exact else np.log(x.numbers()) / np.log(bases), "number", per_row)


def rounded(x: Vector, digits: Vector = FALSE) -> Vector:
    places = digits.count("digits", least=-300)
    return Vector(np.array([round(value, places) for value in x.numbers().ravel().tolist()]), "number", x.per_row)


def quantile(x: Vector, probs: Vector | None = None, na_rm: Vector = FALSE) -> Vector:
    shares = np.linspace(0, 1, 5) if probs is None else probs.constants("probs")
    if shares.min() < 0 or shares.max() > 1:
        raise InputError("probs must be from 0 to 1.")
    return Vector(np.quantile(_known(x, na_rm), shares))


def value_range(x: Vector, *, na_rm: Vector = FALSE) -> Vector:
    return quantile(x, Vector(np.array([0, 1])), na_rm)


def seq(from_: Vector, to: Vector, by: Vector | None = None, length_out: Vector | None = None) -> Vector:
    first, last = from_.number("the start of a sequence"), to.number("the end of a sequence")
    if length_out is not None:
        if by is not None:
            raise InputError("give by or length.out, not both.")
        return Vector(np.linspace(first, last, length_out.count("length.out")))
    step = (1.0 if last >= first else -1.0) if by is None else by.number("by")
    if not step or not 0 <= (last - first) / step < MAX_SEQUENCE:
        raise InputError(f"a sequence must reach its end, in under {MAX_SEQUENCE:,} steps.")
    values = first + step * np.arange(int((last - first) / step + 1e-10) + 1)
    return Vector(np.clip(values, min(first, last), max(first, last)))


def combine(x: Vector, *more: Vector) -> Vector:
    parts = (x, *more)
    if any(part.per_row for part in parts) or sum(part.values.size for part in parts) > MAX_SEQUENCE:
        raise InputError(f"it takes up to {MAX_SEQUENCE:,} numbers or quoted names, and no column.")
    if any(part.is_names for part in parts):
        return Vector(np.concatenate([part.labels() for part in parts]), "text")
    logical = all(part.kind == "logical" for part in parts)
    return Vector(np.concatenate([part.values.ravel() for part in parts]), "logical" if logical else "number")


def ifelse(test: Vector, yes: Vector, no: Vector) -> Vector:
    per_row, chosen = together(test, yes, no), test.numbers("test")
    if "factor" in (yes.kind, no.kind):
        raise InputError("R would take a factor's codes here. Put as.character() or as.numeric() around the factor.")
    if yes.is_names or no.is_names:
        test.labels()  # Text cannot be unknown, so this refuses a test that is.
        return Vector(np.where(chosen != 0, yes.labels(), no.labels()), "text", per_row)
    values = np.where(np.isnan(chosen), np.nan, np.where(chosen != 0, yes.numbers(), no.numbers()))
    return Vector(values, "logical" if yes.kind == no.kind == "logical" else "number", per_row)


def as_numeric(x: Vector) -> Vector:
    if x.kind == "factor":
        if x.stored is not None:
            notice(f"as.numeric() counts a factor's levels from 1, as R does: {first_few(x.levels)}.")
        return Vector(positions(x, Vector(np.array(x.levels, dtype=object), "text")) + 1.0, "number", x.per_row)
    values = text_numbers(x.labels()) if x.is_names else x.numbers()
    if x.is_names and np.isnan(values).any():
        name = x.labels()[np.isnan(values)][0]
        raise InputError(f'"{name}" is not a number. as.numeric(factor(x)) numbers the levels of x.')
    return Vector(values, "number", x.per_row)


def as_integer(x: Vector) -> Vector:
    numbers = as_numeric(x)
    return replace(numbers, values=np.trunc(numbers.values))


def scale(x: Vector, center: Vector | None = None, scale: Vector | None = None, ddof: Vector = ONE) -> Vector:
    def amount(given: Vector | None, what: str, usual: float, neutral: float) -> float | np.ndarray:
        if given is None or (given.kind == "logical" and not given.per_row):
            return usual if given is None or given.flag(what) else neutral
        together(x, given)
        return given.numbers(what)

    values = x.covariate()
    values = values - amount(center, "center", values[: x.fitted].mean(), 0)
    fitted = values[: x.fitted]
    spread = amount(scale, "scale", np.sqrt(np.sum(fitted**2) / (len(fitted) - ddof.number("ddof"))), 1)
    if np.all(spread == 0):
        raise InputError("x is the same in every row, so it cannot be scaled." if scale is None else "scale is 0.")
    return Vector(values / spread, "number", per_row=True)
