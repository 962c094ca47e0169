"""The groups of areas that ``constr = TRUE`` made sum to zero, in a ``besag``, a ``bym`` or a ``bym2``.

R-INLA takes them from the ``cc`` of its graph object, which an edit of ``nbs`` leaves as it was. So they need not be
the components of the graph.
"""

import re

import numpy as np
from scipy import sparse

from mbym_jax.distributions.fields.constrained import MAX_LEVELS
from mbym_jax.errors import InputError, counted
from mbym_jax.graph import Graph
from mbym_jax.inla.read.r_terms import matrix_of, part
from mbym_jax.inla.translate.source.scaling import logged_scales
from mbym_jax.inla.translate.source.scope import mismatch
from mbym_jax.inla.translate.source.term import INTRINSIC, InlaTerm

# The positions of the areas of each group.
AreaGroups = list[np.ndarray]
# No version of R-INLA cuts its list of a constraint's areas shorter than this.
FEWEST_LOGGED = 5
_REMEDY = "After an edit of a graph g, run g <- inla.read.graph(inla.graph2matrix(g)) in R, and fit again."


@part("graph, extraconstr or logfile")
def read_summed(component: InlaTerm) -> sparse.csr_array | None:
    """Return a row for each group, or None if the groups are the components of the graph."""
    graph = component.graph
    if graph is None or component.model not in INTRINSIC or not (component.constr and component.per_component):
        return None
    components = [areas for areas in graph.components if len(areas) > 1]
    stated = _of_graph_object(component)
    groups = _of_frame(component) or _agreeing_with_log(component, graph, stated or components)
    if not groups or _same(groups, components):
        return None
    # Other groups are also what a wrong graph would show, so something else must bear a given graph out.
    if component.graph_is_supplied and not (_same(groups, stated) or logged_scales(component)[0]):
        raise _other_components(component, graph, len(groups))
    if graph.n > MAX_LEVELS:
        raise InputError(
            f"R-INLA constrained the components that the graph of {component} had before its links were edited. That "
            f"can be repeated on up to {MAX_LEVELS:,} areas, and there are {graph.n:,}. {_REMEDY}"
        )
    return _as_rows(groups, graph.n)


def caution_on_summed(component: InlaTerm, summed: sparse.csr_array) -> str:
    """Say that the groups are not the graph's components."""
    sizes = sorted(np.diff(summed.indptr).tolist(), reverse=True)
    listed = ", ".join(f"{size:,}" for size in sizes[:5]) + (" and fewer" if len(sizes) > 5 else "")
    return (
        f"R-INLA made {component} sum to zero on {counted(len(sizes), 'group')} of {listed} areas, here as there. "
        f"Those are not the components of its graph, but probably those from before its links were edited. {_REMEDY}"
    )


def _same(groups: AreaGroups, others: AreaGroups) -> bool:
    return sorted(areas.tolist() for areas in groups) == sorted(areas.tolist() for areas in others)


def _of_graph_object(component: InlaTerm) -> AreaGroups:
    nodes = [areas.numbers().astype(int) - 1 for _, areas in component.graph_object["cc"]["nodes"].items()]
    if sum(map(len, nodes)) == component.size:
        return [np.sort(areas) for areas in nodes if len(areas) > 1]
    return []


def _of_frame(component: InlaTerm) -> AreaGroups:
    """``f()`` writes the groups into ``extraconstr`` if it counts several components, and else keeps ``constr``."""
    specification = component.specification
    if not specification:
        return []
    sums = None if "extraconstr" in component.written else matrix_of(specification["extraconstr"]["A"])
    if sums is None:
        return [np.arange(component.size)]
    return [np.flatnonzero(row) for row in sums[:, -component.size :].toarray()]


def _logged(component: InlaTerm) -> AreaGroups:
    """Read the first few areas of each group. The rows of a user's own ``extraconstr`` cannot be told from them."""
    if "extraconstr" in component.written:
        return []
    groups = []
    for text in re.split(r"Constraint\[\d+\]", component.log)[1:]:
        nodes = [int(node) for node, weight in re.findall(r"\sA\[(\d+)\] = (\S+)", text) if float(weight)]
        groups.append(np.array(nodes, dtype=int) - (component.width - component.size))
    return groups


def _agreeing_with_log(component: InlaTerm, graph: Graph, expected: AreaGroups) -> AreaGroups:
    """Return ``expected``, unless the log or R-INLA's mode shows other groups."""
    logged = _logged(component)
    if not logged and re.search(r"\sconstr=\[1\]", component.log):
        return [np.arange(graph.n)]
    if not logged:
        return expected
    longest = max(FEWEST_LOGGED, *map(len, logged))
    starts_alike = _same(logged, [areas[:longest] for areas in expected])
    if starts_alike and (component.mode is None or _mode_obeys(component, expected)):
        return expected
    groups = [areas if len(areas) < longest else _completed(component, graph, areas, logged) for areas in logged]
    if _mode_obeys(component, groups):
        return groups
    raise _other_components(component, graph, len(logged))


def _as_rows(groups: AreaGroups, size: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(groups)), [len(areas) for areas in groups])
    return sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(groups))), shape=(len(groups), size))


def _mode_obeys(component: InlaTerm, groups: AreaGroups) -> bool:
    return component.mode_obeys(component.at_every_node(_as_rows(groups, component.size)))


def _completed(component: InlaTerm, graph: Graph, first: np.ndarray, logged: AreaGroups) -> np.ndarray:
    """Complete a group that starts with ``first``, by the later areas of its component that no other group lists.

    Former islands are in no group and so in no list. Up to two are found as the areas whose modes make up the sum.
    """
    later = np.flatnonzero(np.isin(graph.component, graph.component[first]))
    later = np.setdiff1d(later[later > first[-1]], np.concatenate(logged))
    areas = np.concatenate([first, later])
    if component.mode is None or graph.n > MAX_LEVELS:
        return areas
    mode = component.mode[component.width - graph.n : component.width]
    excess, candidates = mode[areas].sum(), np.append(mode[later], 0.0)
    rounding = 1e-12 * abs(mode[areas]).sum()
    if abs(excess) <= rounding:
        return areas
    pairs = np.argwhere(np.triu(abs(candidates[:, None] + candidates - excess) <= rounding, 1))
    if len(pairs) != 1:
        return areas
    return np.setdiff1d(areas, later[pairs[0][pairs[0] < len(later)]])


def _other_components(component: InlaTerm, graph: Graph, count: int) -> InputError:
    pieces = counted(int((graph.component_sizes > 1).sum()), "component")
    return mismatch(
        f"R-INLA made {component} sum to zero on {counted(count, 'group')} of areas, and those are not the {pieces} "
        "of this graph. It is another graph, or its links were edited in R, which leaves the old components in the "
        'object. In R, run save(g, file = "objects.RData") for that object g, and pass only --objects objects.RData.'
    )
