"""NumPy arrays that serve JAX programs in both precisions."""

from typing import Any

import numpy as np


def viewed(value: Any) -> Any:
    """Return a new view of a NumPy array, and anything else as it is."""
    return value[...] if type(value) is np.ndarray else value


class HoldsConstants:
    """Gives a new view of an array attribute at each use.

    JAX remembers, by an array's identity, the precision that it last gave it, for as long as a program holds it. One
    graph's arrays would otherwise enter a single-precision program as doubles, or the other way round.
    """

    def __getattribute__(self, name: str) -> Any:
        return viewed(super().__getattribute__(name))
