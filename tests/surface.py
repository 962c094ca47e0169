"""Describe what programs can rely on: names, arguments and flags."""

import argparse
import inspect
from importlib import import_module

import mbym_jax as mb
from mbym_jax.cli.arguments import build_parser
from mbym_jax.settings import KEYS

# The classes that public functions return, where the first release to have each kept it.
RETURNED = (
    "mbym_jax.batch.Batch",
    "mbym_jax.calibration.verdict.Calibration",
    "mbym_jax.fitted.Fit",
    "mbym_jax.graph.Graph",
    "mbym_jax.report.validation.Validation",
    "mbym_jax.results.convergence.Convergence",
    "mbym_jax.results.criteria.Criteria",
    "mbym_jax.simulated.Simulated",
    "mbym_jax.inla.translate.translation.Translation",
    "mbym_jax.results.derived.estimates.Estimates",
    "mbym_jax.results.derived.estimates.Prediction",
    "mbym_jax.results.held_out.CrossValidation",
)


def arguments(function):
    """Each argument as it is written, with its default."""
    written = []
    for own in inspect.signature(function).parameters.values():
        mark = {own.KEYWORD_ONLY: "*", own.VAR_KEYWORD: "**"}.get(own.kind, "")
        written.append(mark + own.name + ("" if own.default is own.empty else f"={own.default!r}"))
    return written


def members(kind):
    """What the package defines on a class, and not what it inherits from another library."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("mbym_jax")]
    names = {name for base in own for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    return {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}


def names():
    found = {f"mbym_jax.{name}": getattr(mb, name) for name in mb.__all__}
    found |= {f"mbym_jax.distributions.{name}": getattr(mb.distributions, name) for name in mb.distributions.__all__}
    surface = {}
    for name, value in found.items():
        built_by_users = inspect.isfunction(value) or ".distributions." in name or name.endswith("Graph")
        surface[name] = arguments(value) if built_by_users else []
    for path in RETURNED:
        module, _, name = path.rpartition(".")
        for member, value in members(getattr(import_module(module), name)).items():
            surface[f"{path}.{member}"] = arguments(value) if inspect.isroutine(value) and callable(value) else []
    return surface


def keys():
    """Each config key's default, under its section and its name in Python."""
    return {f"{key.section}.{name}": None if key.required else key.default for name, key in KEYS.items()}


def flags():
    (commands,) = (own for own in build_parser()._actions if isinstance(own, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [own.nargs, own.required, repr(own.default)]
        for command, parser in commands.choices.items()
        for position, own in enumerate(own for own in parser._actions)
        for flag in own.option_strings or [f"argument {position}"]
    }
