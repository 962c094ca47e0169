"""What the parts of a formula come to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError

MAX_TERMS = 500
LOGICAL = dict.fromkeys(("TRUE", "True", "true", "T"), 1.0) | dict.fromkeys(("FALSE", "False", "false", "F"), 0.0)


class RowError(InputError):
    """A fault in one row, whose place the caller knows."""

    def __init__(self, faulty: np.ndarray, problem: str) -> None:
        super().__init__(problem)
        self.row = int(np.argmax(faulty))


@dataclass(frozen=True)
class Columns:
    """A variable's columns, which are counted before they are made.

    Attributes
    ----------
    width
        Their number beside an intercept.
    spans_intercept
        Whether there is one more where nothing else gives the constant.
    make
        Gives formulaic's input. It is told whether another term gives the constant somewhere.
    regains
        Whether the variable then makes up for the column that it loses.
    """

    width: int
    spans_intercept: bool
    make: Callable[[bool], Any]
    regains: bool = False


@dataclass(frozen=True)
class Vector:
    """A vector as R has it. Logical values are 0, 1 or NaN, and a factor's values are its labels.

    Attributes
    ----------
    per_row
        Whether it has a value for each row, or is a constant such as ``c(1, 2)``.
    stored
        A table's column as a term takes it. The outcome column is a factor there, even if it holds numbers.
    columns
        Its coding, if the formula chose one.
    fitted
        The number of rows that were fitted, if new ones follow them. Centres, knots and breaks come from those alone.
    """

    values: np.ndarray
    kind: Literal["number", "logical", "text", "factor"] = "number"
    per_row: bool = False
    levels: tuple[str, ...] = ()
    ordered: bool = False
    stored: Any = None
    columns: Columns | None = None
    fitted: int | None = None

    @property
    def is_names(self) -> bool:
        return self.kind in ("text", "factor")

    def numbers(self, what: str = "x") -> np.ndarray:
        if self.is_names:
            raise InputError(f'{what} must be numbers, and it holds names such as "{self.values.flat[0]}".')
        return self.values.astype(float)

    def covariate(self) -> np.ndarray:
        """A finite number for each row."""
        values = self.numbers()
        if not self.per_row:
            raise InputError("x must come from a column.")
        if (faulty := ~np.isfinite(values)).any():
            raise RowError(faulty, f"is given {values[faulty][0]}.")
        return values

    def constants(self, what: str) -> np.ndarray:
        if self.per_row or self.is_names or self.values.ndim > 1 or np.isnan(self.numbers()).any():
            raise InputError(f"{what} must be numbers, as in c(1, 2).")
        return self.numbers()

    def number(self, what: str) -> float:
        if self.per_row or self.is_names or self.values.shape != (1,) or not np.isfinite(self.numbers()[0]):
            raise InputError(f"{what} must be one number.")
        return float(self.values[0])

    def count(self, what: str, least: int = 1) -> int:
        """A number of columns, or the like."""
        value = self.number(what)
        if value % 1 or value < least:
            raise InputError(f"{what} must be a whole number, at least {least}.")
        if value > MAX_TERMS:
            raise InputError(f"{what} is {value:.15g}, and a formula may hold only {MAX_TERMS} terms.")
        return int(value)

    def flag(self, what: str) -> bool:
        if self.per_row or self.is_names or self.values.tolist() not in ([0], [1]):
            raise InputError(f"{what} must be TRUE or FALSE.")
        return bool(self.values[0])

    def choice(self, what: str, choices: Sequence[str]) -> str:
        if self.per_row or self.values.shape != (1,) or self.values[0] not in choices:
            raise InputError(f"{what} must be " + " or ".join(f'"{choice}"' for choice in choices) + ".")
        return str(self.values[0])

    def labels(self) -> np.ndarray:
        """As text, the way R writes it."""
        if self.is_names:
            return self.values.ravel()
        if (faulty := np.isnan(self.numbers().ravel())).any():
            raise RowError(faulty, "is given nan.") if self.per_row else InputError("it is given nan.")
        codes, values = pd.factorize(self.numbers().ravel())
        names = [str(bool(value)).upper() if self.kind == "logical" else f"{value + 0:.15g}" for value in values]
        return np.array(names, dtype=object)[codes]


def constant(value: bool | float | str) -> Vector:
    if isinstance(value, str):
        return Vector(np.array([value], dtype=object), "text")
    return Vector(np.array([float(value)]), "logical") if isinstance(value, bool) else Vector(np.array([value]))


TRUE, FALSE, ONE = constant(True), constant(False), constant(1)


def together(*vectors: Vector) -> bool:
    """Whether a result of these has a value for each row. R would recycle a short one, which is never meant."""
    per_row = any(vector.per_row for vector in vectors)
    shapes = {vector.values.shape for vector in vectors if not vector.per_row} - {(1,)}
    if len(shapes) > (not per_row) or any(len(shape) > 1 for shape in shapes):
        raise InputError("it pairs vectors of different lengths. To test for one of several values, write %in%.")
    return per_row


def text_numbers(texts: np.ndarray) -> np.ndarray:
    """The numbers that texts spell, or NaN."""
    return np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)


def comparable(left: Vector, right: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Both as text or both as numbers, so that the level "74" equals 74. Other text equals no number."""
    if left.is_names == right.is_names:
        return left.values, right.values
    names, other = (left, right) if left.is_names else (right, left)
    spelled = pd.Series(names.labels()).map(LOGICAL).to_numpy(float) if other.kind == "logical" else np.nan
    numbers = np.where(np.isnan(spelled), text_numbers(names.labels()), spelled)
    return (numbers, other.values) if left.is_names else (other.values, numbers)


def positions(values: Vector, among: Vector) -> np.ndarray:
    """R's ``match``, from 0, and -1 for a value that is absent."""
    if values.is_names == among.is_names and "logical" not in (values.kind, among.kind):
        # Numbers are matched by their labels, so that 0.1 + 0.2 finds 0.3.
        wanted, known = values.labels(), among.labels()
    else:
        wanted, known = (side.ravel() for side in comparable(values, among))
    first = {value: at for at, value in reversed(list(enumerate(known.tolist())))}
    return np.array([first.get(value, -1) for value in wanted.tolist()])
