"""What is declared about one setting, and the check of a value against that."""

import numbers
from collections.abc import Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Protocol, Union, get_args, get_origin, runtime_checkable

import numpy as np

from mbym_jax.errors import InputError, check_choice


class About(NamedTuple):
    """Annotates a field of a section.

    Attributes
    ----------
    meaning
        Its cell in the table of docs/config.md.
    unset
        What leaving it out comes to, where the default is None.
    low, high
        The range of a number.
    is_file
        Whether a config file gives it as a path, relative to itself.
    keyword
        Its name in Python, where a key of another section has its own.
    """

    meaning: str
    unset: str = ""
    low: float = -np.inf
    high: float = np.inf
    is_file: bool = False
    keyword: str = ""


@runtime_checkable
class Recordable(Protocol):
    """A user's code, which a stored fit can describe but not hold."""

    def record(self) -> str:
        """Return text in angle brackets, which starts with the name of the class and tells this code from other."""


class _Kind(NamedTuple):
    accepted: Any
    in_words: str


_KINDS = {
    str: _Kind(str, "text in quotes"),
    bool: _Kind(bool | np.bool_, "true or false"),
    int: _Kind(numbers.Integral, "a whole number"),
    float: _Kind(numbers.Real, "a number"),
    tuple: _Kind(list | tuple, "a list of texts in quotes"),
    Mapping: _Kind(Mapping, "a table of keys and values"),
}


class Key(NamedTuple):
    """One setting. A ``type`` of ``Any`` leaves the check to whatever reads the value."""

    section: str
    name: str
    type: Any
    default: Any
    required: bool
    about: About

    @classmethod
    def of(cls, section: str, name: str, annotation: Any, default: Any, required: bool) -> "Key":
        """From a field that is annotated as ``Annotated[type, About(...)]``."""
        kind, about = get_args(annotation)
        if get_origin(kind) in (Union, UnionType):
            (kind,) = set(get_args(kind)) - {NoneType}
        return cls(section, name, kind, default, required, about)

    @property
    def keyword(self) -> str:
        """Its name where keys go without their sections."""
        return self.about.keyword or self.name

    def checked(self, value: Any) -> Any:
        """``value`` as the declared type."""
        kind, (low, high) = get_origin(self.type) or self.type, (self.about.low, self.about.high)
        if kind is Any:
            return value
        if kind is tuple and isinstance(value, str):
            value = [value]
        accepted, in_words = _KINDS[str if kind is Literal else kind]
        is_number = kind in (int, float)
        if not isinstance(value, accepted) or (is_number and isinstance(value, bool)):
            raise InputError(f"{self.name} = {value!r} should be {in_words}.")
        if is_number and not low <= value <= high:
            reach = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:,}"
            raise InputError(f"{self.name} = {value} is out of range: it must be {reach}.")
        if kind is Literal:
            check_choice(self.name, value, get_args(self.type))
        return kind(value) if kind in (int, float, bool, tuple) else value

    def recorded(self, value: Any) -> Any:
        """Return ``value`` as JSON holds it. An object that is not ``Recordable`` is recorded by its type alone."""
        # The class is asked, since a data frame has an attribute for each of its columns.
        if issubclass(type(value), Recordable):
            return value.record()
        if isinstance(value, Mapping):
            return {str(name): self.recorded(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.recorded(item) for item in value]
        if isinstance(value, np.generic) or (self.section == "priors" and hasattr(value, "tolist")):
            return value.tolist()
        if isinstance(value, Path):
            return str(value)
        return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
