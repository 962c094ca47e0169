"""Sparse and dense factors and products. Nothing here knows any statistics."""

from typing import Any, TypeAlias

# An array on the host or on the device. Compiled functions take either.
AnyArray: TypeAlias = Any
