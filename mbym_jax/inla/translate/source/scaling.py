"""The factors by which R-INLA scaled a term's graphs and walks, and the check of ours against its log."""

import re
from collections.abc import Sequence

import numpy as np

from mbym_jax.graph import Graph
from mbym_jax.inla.translate.source.components import InlaTerm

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


def whole_map_factor(graph: Graph, per_component: bool, logged: Sequence[tuple[int, float]]) -> float | None:
    """Return R-INLA's factor, if it scaled several components as one. Otherwise its factors are ours."""
    if per_component or (graph.component_sizes > 1).sum() < 2:
        return None
    return (logged or expected_scales(graph, per_component))[0][1]
