"""Show the settings as arguments of the functions that take them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from mbym_jax.settings.settings import KEYS

Function = TypeVar("Function", bound=Callable[..., Any])
# These are a function's own first arguments, where ``file`` is called ``graph``.
POSITIONAL = ("formula", "table", "file")


def takes_settings(function: Function) -> Function:
    """List each key in the signature that ``help`` and notebooks show. Editors read them from ``Keywords``."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    keys = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=None if key.required else key.default, annotation=key.type)
        for name, key in KEYS.items()
        if name not in POSITIONAL
    ]
    function.__signature__ = signature.replace(parameters=[*named, *keys, rest])  # type: ignore[attr-defined]
    return function
