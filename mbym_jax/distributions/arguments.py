"""Checks of the levels that a structure is on, and of its parameters."""

from typing import Any

import jax
import numpy as np

from mbym_jax.errors import InputError, counted
from mbym_jax.graph import Graph
from mbym_jax.graph.graph import MAX_AREAS


def _numbers(owner: str, levels: Any, expected: str) -> np.ndarray:
    try:
        numbers = np.asarray(levels)
    except jax.errors.TracerArrayConversionError:
        raise InputError(f"{owner}'s levels cannot be traced. Close over a number or a NumPy array.") from None
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in ("iuf" if numbers.ndim else "iu") or numbers.ndim > 1:
        given = repr(levels) if np.isscalar(levels) else type(levels).__name__
        given += f" of {numbers.dtype} with shape {numbers.shape}" if numbers.ndim else ""
        raise InputError(f"{owner} needs {expected}, not {given}.")
    return numbers


def _check_count(owner: str, count: int, fewest: int) -> None:
    if count < fewest:
        raise InputError(f"{owner} needs at least {counted(fewest, 'level')}, and has {count}.")
    if count > MAX_AREAS:
        raise InputError(f"{owner} has {count:,} levels, and the limit is {MAX_AREAS:,}.")


def count_levels(owner: str, levels: Any, fewest: int) -> int:
    """The number of levels that have no order, from itself or from a graph."""
    expected = "a whole number of levels or a Graph (from Graph.from_adjacency or read_graph)"
    count = _numbers(owner, levels.n if isinstance(levels, Graph) else levels, expected)
    if count.ndim:
        raise InputError(f"{owner} needs {expected}, not a list. For one level to each item, give its length.")
    _check_count(owner, int(count), fewest)
    return int(count)


def gaps_between(owner: str, levels: Any, fewest: int) -> tuple[float, ...]:
    """The steps from each level to the next, from a number of levels or from their increasing values."""
    values = _numbers(owner, levels, "a whole number of levels or a list of increasing numbers")
    _check_count(owner, len(values) if values.ndim else int(values), fewest)
    if not values.ndim:
        return (1.0,) * (int(values) - 1)
    for at in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"{owner}'s values must be finite, but value {at + 1} is {values[at]}.")
    for at in np.flatnonzero(values[1:] <= values[:-1])[:1]:
        fault = "is repeated" if values[at + 1] == values[at] else f"comes after {values[at]}"
        raise InputError(
            f"{owner}'s values must increase, but {values[at + 1]} (value {at + 2}) {fault}. "
            "Give each level once and in order, as numpy.unique does."
        )
    return tuple(np.diff(values.astype(np.int64 if values.dtype.kind != "f" else float)).astype(float).tolist())


def level_values(levels: Any) -> tuple[float, ...]:
    """The values of levels that ``gaps_between`` has passed. A number of levels stands for 0, 1 and so on."""
    return tuple(np.asarray(levels).tolist() if np.ndim(levels) else range(int(levels)))


def check_range(
    owner: str,
    name: str,
    value: Any,
    validate_args: bool | None,
    low: float = 0.0,
    high: float = np.inf,
    *,
    from_low: bool = False,
    reason: str = "",
) -> None:
    """Refuse a parameter that is missing, or that is known and not strictly between its limits.

    ``from_low`` allows the lower limit itself.
    """
    if value is None:
        raise InputError(f"{owner} needs {name}.")
    if validate_args is False or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return
    values = np.ravel(value)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{owner} needs a number for {name}, not {value!r}.")
    for bad in values[~((values >= low if from_low else values > low) & (values < high))][:1]:
        limits = f"{'at least' if from_low else 'above'} {low:g} and {f'below {high:g}' if high < np.inf else 'finite'}"
        raise InputError(f"{owner}'s {name} must be {limits}, but it is {bad:g}. {reason}".strip())
