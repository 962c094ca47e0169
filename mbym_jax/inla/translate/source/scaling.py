"""The factors by which R-INLA scaled a term's graphs and walks, and the check of ours against its log."""

import re
from collections.abc import Iterator

import numpy as np

from mbym_jax.graph import Graph
from mbym_jax.inla.translate.source.term import INTRINSIC, InlaTerm

# What R-INLA adds to the diagonal before it inverts a structure: the square root of the machine's precision.
JITTER = 2.0**-26
# The size of each component that has links, and its factor.
Scales = list[tuple[int, float]]


def log_parts(component: InlaTerm) -> tuple[str, str]:
    """Return what the log says of the term itself, and of its group model."""
    first, _, second = component.log.partition("group.model")
    return first, second


def logged_scales(component: InlaTerm) -> list[Scales]:
    """Read the scale factors of the term's graph, and those of its group's."""
    found = (re.findall(r"size\[(\d+)\] scale\[([\d.e+-]+)\]", text) for text in log_parts(component))
    return [sorted((int(size), float(scale)) for size, scale in pairs if int(size) > 1) for pairs in found]


def expected_scales(graph: Graph, per_component: bool) -> Scales:
    """Return what R-INLA logs for this graph.

    Without ``adjust.for.con.comp`` it takes all the linked areas as one component, under one constraint. Only
    ``JITTER`` then holds the contrasts between true components, so their variance of ``1 / JITTER`` sets the factor.
    """
    sizes, linked = graph.component_sizes, ~graph.is_island
    if per_component or not linked.any():
        return sorted((size, scale) for size, scale in zip(sizes, graph.scale_factors, strict=True) if size > 1)
    of_contrasts = (1 / sizes[graph.component] - 1 / linked.sum()) / JITTER
    return [(int(linked.sum()), float(np.exp(np.log((graph.marginal_variances + of_contrasts)[linked]).mean())))]


def whole_map_factors(term: InlaTerm) -> Iterator[tuple[Graph, float, bool]]:
    """Yield each graph whose components R-INLA scaled as one, its factor, and whether it is the group's."""
    for of_group, owner in enumerate((term if term.model in INTRINSIC else None, term.group)):
        if owner is None or owner.graph is None or not owner.scale:
            continue
        if owner.per_component or (owner.graph.component_sizes > 1).sum() < 2:
            continue  # its factors are ours
        _, factor = (logged_scales(term)[of_group] or expected_scales(owner.graph, per_component=False))[0]
        yield owner.graph, factor, bool(of_group)
