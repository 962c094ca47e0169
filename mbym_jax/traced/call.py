"""A user's NumPyro function with its arguments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mbym_jax.errors import InputError
from mbym_jax.linalg.constants import viewed


@dataclass(frozen=True, eq=False)
class ModelCall:
    """Calling it runs the model."""

    model: Callable[..., Any]
    args: Sequence[object]
    kwargs: Mapping[str, object]

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise InputError(
                f"model must be a NumPyro function, not {type(self.model).__name__}. For a formula, use fit."
            )
        if not isinstance(self.args, tuple | list):
            raise InputError("args must be a tuple of the model's arguments, even if there is only one: args=(graph,).")
        if not isinstance(self.kwargs, Mapping):
            raise InputError("kwargs must be a dict of the model's arguments, as in kwargs={'y': y}.")

    def __call__(self) -> Any:
        return self.model(*map(viewed, self.args), **{name: viewed(value) for name, value in self.kwargs.items()})
