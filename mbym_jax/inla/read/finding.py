"""The R-INLA fits in an R file, at any depth of its lists."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from mbym_jax.data.files.r_objects import RValue, read_r_objects
from mbym_jax.errors import InputError, first_few, nearest, reading

MAX_DEPTH = 100


class FoundFit(NamedTuple):
    """An object of class "inla". ``beside`` holds the named objects of the lists and the workspace around it."""

    fit: RValue
    beside: Mapping[str, RValue]


def _plain(name: str) -> str:
    """Make a name suit a folder and a shell. R's ``models$bym`` and ``models[["bym"]]`` are both ``models.bym``."""
    steps = re.split(r"\$|@|\[\[", name)
    return ".".join(filter(None, (re.sub(r"[^\w.+-]+", "_", step.strip("]\"'` ")).strip("._") for step in steps)))


def _elements(value: RValue) -> list[tuple[str, RValue]]:
    if value.type.name == "S4":
        return list(value.attributes())
    return list(value.items()) if value.type.name in ("VEC", "LIST") and "sfc" not in value.classes else []


def _within(
    elements: list[tuple[str, RValue]], place: tuple[str, ...], around: Mapping[str, RValue]
) -> Iterator[tuple[tuple[str, ...], FoundFit]]:
    beside = {**around, **{name: value for name, value in elements if name}}
    for number, (name, value) in enumerate(elements, 1):
        inner_place = (*place, _plain(name) or str(number))
        if "inla" in value.classes:
            yield inner_place, FoundFit(value, beside)
        elif len(place) < MAX_DEPTH and (inner := _elements(value)):
            yield from _within(inner, inner_place, beside)


def find_fits(path: Path) -> dict[str, FoundFit]:
    """Find each fit, and name it after the lists that lead to it. An element without a name has its number."""
    objects, fits = read_r_objects(path), dict[str, FoundFit]()
    with reading(path, "an R file from saveRDS() or save()"):
        if "" in objects and "inla" in objects[""].classes:
            return {"": FoundFit(objects[""], {})}
        outermost = _elements(objects[""]) if "" in objects else list(objects.items())
        for place, found in _within(outermost, (), {}):
            name = ".".join(place)
            while name.casefold() in map(str.casefold, fits):
                name += "_2"
            fits[name] = found
        if not fits:
            held = [f"{key} ({', '.join(value.classes) or 'no class'})".strip() for key, value in objects.items()]
            raise InputError(
                f'{path} holds no R object of class "inla", in a list or outside one. It holds {first_few(held)}.'
            )
    return fits


def find_fit(path: Path, name: str | None) -> FoundFit:
    """Return the file's only fit, or the one with this name. The end of a name will do, if only one fit has it."""
    fits = find_fits(path)
    if name is None:
        matching = list(fits)
    elif _plain(name) in fits:
        matching = [_plain(name)]
    else:
        matching = [key for key in fits if key.endswith(f".{_plain(name)}")]
    if not matching:
        held = "one, which needs no name" if len(fits) == 1 else first_few(fits, 20)
        raise InputError(f'{path} has no inla called "{name}"{nearest(name, fits)}. It holds {held}.')
    if len(matching) > 1:
        raise InputError(
            f'{path} holds several objects of class "inla": {first_few(matching, 20)}. Name one with --name (name= in '
            "Python)."
        )
    return fits[matching[0]]
