"""The settings of a fit. A config file and the arguments of ``fit`` share one table of keys."""

import numbers
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mbym_jax.data.text import read_text
from mbym_jax.errors import InputError, naming, nearest


class Key(NamedTuple):
    """A key's type (``object`` where the reader of the value checks it), default and range."""

    kind: type
    default: Any = None
    low: float = -np.inf
    high: float = np.inf


TEXT, FLAG, FILE, PRIOR = Key(str), Key(bool), Key(Path), Key(object)
SECTIONS: dict[str, dict[str, Key]] = {
    "data": {
        "table": FILE,
        "area": TEXT,
        "area_name": TEXT,
        "outcome": TEXT,
        "expected": TEXT,
        "population": TEXT,
        "trials": TEXT,
        "strata": Key(list),
        "suppressed": Key(dict),
        "missing": Key(list),
        "totals": TEXT,
        "wide": Key(dict),
        "sheet": TEXT,
        "decimal": TEXT,
        "encoding": TEXT,
    },
    "graph": {
        "file": FILE,
        "id": TEXT,
        "order": Key(str, "ids"),
        "geometry": FILE,
        "layer": TEXT,
        "contiguity": Key(str, "queen"),
        "snap": Key(float, 0.0, 0),
        "link_islands": Key(bool, False),
        "weights": FLAG,
    },
    "model": {
        "formula": TEXT,
        "family": Key(str, "poisson"),
        "latent": TEXT,
        "mixing": TEXT,
        "correlated": FLAG,
        "loadings": TEXT,
        "structure": TEXT,
        "scale": FLAG,
        "per_component": FLAG,
        "sum_to_zero": FLAG,
        "determinant": TEXT,
        "C": FILE,
        "constraint": TEXT,
        "rankdef": Key(int, None, 0),
    },
    "priors": {
        "preset": TEXT,
        **dict.fromkeys(("intercept", "fixed", "sigma", "phi", "alpha", "covariance", "correlation"), PRIOR),
        **dict.fromkeys(("sigma_u", "sigma_v", "tau_u", "tau_v", "free_loadings", "size", "noise"), PRIOR),
    },
    "sampler": {
        "method": Key(str, "auto"),
        "chains": Key(int, 4, 1, 1024),
        "warmup": Key(int, None, 10, 10**6),
        "draws": Key(int, 1000, 10, 10**7),
        "seed": Key(int, 1, 0),
        "target_accept": Key(float, 0.8, 0.4, 0.9999),
        "max_tree_depth": Key(int, 10, 2, 15),
        "jumps": Key(int, None, 0, 16),
        "target_ess": Key(int, None, 1),
        "max_draws": Key(int, None, 10, 10**7),
        "device": Key(str, "cpu"),
        "chain_method": TEXT,
        "precision": Key(str, "float64"),
    },
}
KEYS = {name: key for keys in SECTIONS.values() for name, key in keys.items()}
SECTION_OF = {name: section for section, keys in SECTIONS.items() for name in keys}
_KINDS = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    list: "a list of texts in quotes",
    dict: "a table of keys and values",
}

Config = dict[str, Any]


def complete(given: Mapping[str, Any]) -> Config:
    """Every key, checked, with its default where none was given."""
    config = {name: key.default for name, key in KEYS.items()}
    for name, value in given.items():
        if name not in KEYS:
            grouped = f" Pass its keys one by one, such as {next(iter(SECTIONS[name]))}=..." if name in SECTIONS else ""
            raise InputError(f'"{name}" is not a known setting{"" if grouped else nearest(name, KEYS)}.{grouped}')
        if value is not None:
            config[name] = _checked(name, value, KEYS[name])
    for name in ("table", "area", "formula"):
        if config[name] is None:
            raise InputError(f"{name} is missing. In a config file it goes under [{SECTION_OF[name]}].")
    return config


def _checked(name: str, value: Any, key: Key) -> Any:
    if key.kind is list and isinstance(value, str | tuple):
        value = [value] if isinstance(value, str) else list(value)
    accepted: dict[type, Any] = {
        int: numbers.Integral,
        float: numbers.Real,
        bool: bool | np.bool_,
        dict: Mapping,
        Path: object,
    }
    is_number = key.kind in (int, float)
    if not isinstance(value, accepted.get(key.kind, key.kind)) or (is_number and isinstance(value, bool)):
        raise InputError(f"{name} = {value!r} should be {_KINDS[key.kind]}.")
    if is_number and not key.low <= value <= key.high:
        reach = f"at least {key.low:g}" if key.high == np.inf else f"from {key.low:g} to {key.high:,}"
        raise InputError(f"{name} = {value} is out of range: it must be {reach}.")
    return key.kind(value) if key.kind in (int, float, bool) else value


def read_config(path: str | Path) -> Config:
    """A TOML file's settings. Paths in it are relative to the file."""
    text, given = read_text(path), {}
    with naming(path):
        for section, entries in _parse(text).items():
            if section in KEYS and section not in SECTIONS:
                raise InputError(f"{section} belongs under [{SECTION_OF[section]}].")
            if section not in SECTIONS or not isinstance(entries, dict):
                raise InputError(f"[{section}] is not a known section{nearest(section, SECTIONS)}.")
            for name, value in entries.items():
                if name not in SECTIONS[section]:
                    elsewhere = f". It belongs under [{SECTION_OF[name]}]" if name in KEYS else nearest(name, KEYS)
                    raise InputError(f'[{section}] has no key "{name}"{elsewhere}.')
                given[name] = _beside(Path(path), name, value) if KEYS[name].kind is Path else value
        return complete(given)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if place := re.search(r"line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1]
            if re.search("[\u201c\u201d\u2018\u2019]", line):
                hint = ' Use straight quotation marks ("), not curly ones.'
            elif "\\" in line:
                hint = " Write paths with / in place of \\."
            elif "\u00a0" in line:
                hint = " The line has a no-break space: retype its spaces."
        raise InputError(f"this is not valid TOML: {error}.{hint}") from None


def _beside(config: Path, name: str, value: Any) -> Any:
    if name == "C" and isinstance(value, list):
        return value
    if not isinstance(value, str) or not value.isprintable():
        raise InputError(f"{name} = {value!r} should be a file's path in quotes, written with / in place of \\.")
    return config.parent / os.path.expanduser(value.replace("\\", "/"))


def record(config: Config) -> dict[str, dict[str, Any]]:
    """The settings by section, as JSON holds them. An object given in Python is recorded by its type alone."""

    def plain(value: Any, prior: bool) -> Any:
        if isinstance(value, Mapping):
            return {str(name): plain(item, prior) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, prior) for item in value]
        if isinstance(value, np.generic) or (prior and hasattr(value, "tolist")):
            return value.tolist()
        if isinstance(value, Path):
            return str(value)
        return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"

    return {
        section: {name: plain(config[name], section == "priors") for name in keys if config[name] is not None}
        for section, keys in SECTIONS.items()
    }


def flattened(recorded: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """A ``record`` without its sections."""
    return {key: value for keys in recorded.values() for key, value in keys.items()}


def has_object_prior(recorded: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether a ``record`` holds a prior by its type alone."""
    return "'<" in repr(recorded["priors"])
