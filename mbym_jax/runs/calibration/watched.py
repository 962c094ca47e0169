"""What calibration ranks of each term: a few levels, and sums that catch faults which no single margin shows."""

import numpy as np

from mbym_jax.models.model import Model
from mbym_jax.models.terms.term import EFFECT, Term


def watched_effects(model: Model, effect: np.ndarray) -> dict[str, np.ndarray]:
    """Named quantities ``(draw,)`` of the model's effect ``(draw, *shape)``."""
    flat = effect.reshape(len(effect), -1).astype(float)
    found: dict[str, np.ndarray] = {}
    for term, span in zip(model.terms, model.spans, strict=True):
        values = flat[:, span].reshape(-1, *term.shape)
        found |= _levels(term, values)
        for axis, total in _roughness(term, values).items():
            found[
                "roughness" if term.name == EFFECT and len(model.terms) == 1 else f"roughness[{term.name}, {axis}]"
            ] = total
    return found


def _levels(term: Term, values: np.ndarray) -> dict[str, np.ndarray]:
    """On a map, areas of two components and an island. Each takes its turn of the term's other axes."""
    columns, along, across = term.shape
    watched = [0, across // 2]
    if term.structure.on == "map":
        graph = term.structure.graph
        watched = [*np.unique(graph.component, return_index=True)[1][:2], *np.flatnonzero(graph.is_island)[:1]]
    stored, found = term.stored(np.arange(term.size)), {}
    for turn, level in enumerate(dict.fromkeys([*watched, across - 1])):
        place = turn % columns, (0, along - 1, along // 2)[turn % 3], level
        (index,) = np.argwhere(stored == np.ravel_multi_index(place, term.shape))
        labels = ", ".join(names[at] for names, at in zip(term.labels.values(), index, strict=True))
        found[f"{term.name}[{labels}]"] = values[(slice(None), *place)]
    return found


def _roughness(term: Term, values: np.ndarray) -> dict[str, np.ndarray]:
    """The sum of squared differences between neighbours, or else successive levels, for each factor."""
    found = {}
    for structure, levels, axis in ((term.structure, term.grid.across, 3), (term.second, term.grid.along, 2)):
        if structure is None or levels is None:
            continue
        steps = np.arange(levels.size)
        one, other = structure.graph.adjacency.nonzero() if structure.on == "map" else (steps[1:], steps[:-1])
        if len(one):
            gaps = values.take(one, axis) - values.take(other, axis)
            found[" and ".join(levels.labels)] = np.square(gaps).sum(axis=(1, 2, 3))
    return found
