"""Whether INLA has the fit's family, structure, graph, constraints and scaling."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from mbym_jax.distributions.field import generic_field, intrinsic_field
from mbym_jax.errors import counted, first_few
from mbym_jax.graph import Graph
from mbym_jax.inla.compare.findings import Finding, mismatch, unchecked
from mbym_jax.inla.compare.pairing import labels_of, numbers_only, possible_models
from mbym_jax.inla.read import names
from mbym_jax.inla.read.names import GENERIC0, GENERIC1, GENERIC2, MODELS
from mbym_jax.inla.read.saved_fit import SavedFit, Term
from mbym_jax.settings import ModelSettings

INTRINSIC = ("icar", "bym", "bym2")
# R-INLA adds 1e-4 to the diagonal of any constrained term, to be able to factor it.
JITTER = 1e-3


def about_family(saved: SavedFit, family: str) -> Iterator[Finding]:
    """The likelihood and its link."""
    if not isinstance(family, str) or family not in names.LINKS:
        yield unchecked("the family")
        return
    theirs = saved.setup.get("family", [])
    own = names.FAMILY_SLOTS[family].label if family in names.FAMILY_SLOTS else "\0"
    if not theirs:
        if foreign := [label for label in labels_of(saved, None) if " for " in label and not label.startswith(own)]:
            yield mismatch(f"Another family: INLA has {first_few(foreign)}, and the fit has {family}.")
        else:
            yield unchecked("the family")
    elif {names.FAMILIES.get(name.lower(), name.lower()) for name in theirs} != {family}:
        yield mismatch(f"Another family: INLA has {first_few(theirs)}, and the fit has {family}.")
    elif links := {link.lower() for link in saved.setup["links"]} - {names.LINKS[family]}:
        yield mismatch(f"Another link: INLA has {first_few(sorted(links))}, and the fit has {names.LINKS[family]}.")
    for what in saved.setup.get("extras", []):
        yield mismatch(f"Another model: INLA was given {what}, which the fit has nothing like.")


def about_term(
    saved: SavedFit, term: Term, model: ModelSettings, graph: Graph, structure: Any, nodes: np.ndarray | None
) -> Iterator[Finding]:
    """``structure`` is generic2's ``C``, and ``nodes`` has INLA's node for each of our cells."""
    latent, models = model.latent, possible_models(saved, term, model.latent)
    if not models and not numbers_only(saved, term):
        shown = f'"{term.model}"' if term.model else f"the hyperparameters {first_few(labels_of(saved, term.name))}"
        yield mismatch(f'Another model: INLA has {shown} for "{term.name}", and the fit has latent = "{latent}".')
        return
    if term.copies > 1:
        yield mismatch(f'Another model: INLA repeats "{term.name}" over {term.copies} groups or replicates.')
        return
    if term.written is None:
        yield from map(unchecked, ("the latent model", "the graph", "the constraints and scaling"))
        return
    if term.written & {"", "weights", "scale", "A.local"}:
        yield mismatch(f'Another model: INLA weights the effect "{term.name}", and the fit does not.')
    if (term.options.get("diagonal") or 0) > JITTER:
        yield mismatch(f"Another model: INLA adds diagonal = {term.options['diagonal']:g} to its precision.")
    if models:
        yield from _about_structure(term, models[0], model, graph, structure, nodes)
    else:
        yield from map(unchecked, ("the model and priors written in R", "the graph"))
    size = len(saved.effects.get(term.name, ()))
    if models == [GENERIC2]:
        yield from _about_generic2(term, model, structure)
    elif nodes is not None and (models or model.mixing is None or size > len(nodes)):
        # The dense multivariate BYM holds its constraint in a pseudo-inverse.
        yield from _about_constraints(term, "".join(models), model, graph, nodes, size)


def _other_setting(key: str, value: Any, heading: str = "Other constraints") -> Finding:
    text = f'"{value}"' if isinstance(value, str) else str(value).lower()
    return mismatch(f"{heading}: INLA has what amounts to {key} = {text}, and the fit has not.")


def _about_structure(
    term: Term, name: str, model: ModelSettings, graph: Graph, structure: Any, nodes: np.ndarray | None
) -> Iterator[Finding]:
    latent, generic = model.latent, name in (GENERIC0, GENERIC1, GENERIC2)
    if latent in INTRINSIC and not generic:
        settings = {"scale": term.options.get("scale.model", latent == "bym2")}
        if len(graph.component_sizes) > 1:
            settings["per_component"] = term.options.get("adjust.for.con.comp", True)
        for key, value in settings.items():
            if value is None:
                yield unchecked("the constraints and scaling")
            elif bool(value) != getattr(model, key):
                yield _other_setting(key, bool(value), "Another scaling" if key == "scale" else "Other constraints")
        if term.has_old_components and model.per_component and model.sum_to_zero:
            yield mismatch("Other constraints: INLA's are on the components from before its graph was edited.")
        if model.scale and not model.per_component and (graph.component_sizes > 1).sum() > 1:
            yield mismatch(
                "Another scaling: INLA's one factor for a map in pieces is not that of per_component = false."
            )
    if latent == "iid":
        return
    weights = graph.adjacency.data
    if not generic and len(weights) and (np.ptp(weights) > 0 or (weights[0] != 1 and not model.scale)):
        yield mismatch("Another graph: the fit's has weights, and this model of INLA's has none.")
    elif term.matrix is None or nodes is None:
        yield unchecked("Cmatrix" if generic else "the graph")
        yield from _about_scale_factors(term, graph) if model.per_component else ()
    elif term.matrix.shape != (len(nodes),) * 2 or len(nodes) != graph.n:
        yield mismatch(f"Another graph: INLA's has {counted(term.matrix.shape[0], 'node')}, and the fit's {graph.n:,}.")
    elif generic:
        yield from _about_matrix(term.matrix[nodes][:, nodes], name, model, graph, structure)
    else:
        theirs = abs(term.matrix[nodes][:, nodes])
        rows, columns = sparse.triu((theirs + theirs.T > 0) != (graph.adjacency > 0), 1).nonzero()
        if len(rows):
            yield mismatch(
                f"Another graph: {counted(len(rows), 'pair')} of areas, such as {graph.ids[rows[0]]} and "
                f"{graph.ids[columns[0]]}, {'is' if len(rows) == 1 else 'are'} linked in only one of the two."
            )


def _about_scale_factors(term: Term, graph: Graph) -> Iterator[Finding]:
    """The log has each component's size and scale factor, which almost any other edge would change."""
    theirs = sorted(own for own in term.scales if own[0] > 1)
    factors = graph.scale_factors * (graph.adjacency.data[0] if graph.n_edges else 1)
    ours = sorted(own for own in zip(graph.component_sizes.tolist(), factors.tolist(), strict=True) if own[0] > 1)
    # R-INLA works them out with 1.5e-8 times the largest degree added to the diagonal.
    slack = 1e-4 + 1.5e-8 * np.diff(graph.adjacency.indptr).max() * graph.n * factors.max()
    if theirs and (len(theirs) != len(ours) or not np.allclose(theirs, ours, rtol=slack)):
        shown = [
            f"{own[-1][0]:,} areas with scale factor {own[-1][1]:.5g}" if own else "1 area" for own in (theirs, ours)
        ]
        yield mismatch(
            f"Another graph: INLA's log shows {counted(len(theirs), 'component')}, the largest of {shown[0]}. "
            f"The fit's graph has {len(ours)}, the largest of {shown[1]}."
        )


def _about_matrix(theirs: Any, name: str, model: ModelSettings, graph: Graph, structure: Any) -> Iterator[Finding]:
    if name == GENERIC1:
        # R-INLA divides C by its largest eigenvalue, and that of I - (D - W) is 1, with the constant vector.
        ours, what = sparse.eye_array(graph.n) - graph.laplacian, "I - (D - W), which makes generic1 Leroux's model"
        theirs = theirs / max(theirs.sum() / graph.n, 1e-100)
    elif name == GENERIC0:
        ours, what = intrinsic_field(graph, model.scale, model.per_component, True).structure, "the fit's ICAR"
    else:
        ours, what = structure, "the fit's C"
    if not abs(theirs - ours).max() <= 1e-4 * abs(ours).max():
        yield mismatch(f"Another graph or structure: INLA's Cmatrix is not {what}.")


def _binds(term: Term, groups: list[np.ndarray]) -> bool:
    """Whether ``extraconstr`` says just that each group of nodes sums to zero."""
    assert term.sums is not None
    sums, rest = term.sums.toarray(), term.sums.toarray()
    if term.totals.any() or any(group.max() >= sums.shape[1] for group in groups):
        return False
    for group in groups:
        rest[:, group] -= sums[:, group[:1]]
    return np.allclose(rest, 0, atol=1e-9 * abs(sums).max()) and np.linalg.matrix_rank(sums) == len(groups)


def _rank_deficiency(term: Term, own: float) -> float | None:
    """What the log says, or the user gave. Otherwise it is ``own`` and one for each row of ``extraconstr``."""
    if "rankdef" in term.options:
        return term.options["rankdef"]
    if "extraconstr" not in (term.written or ()):
        return own
    return None if term.sums is None else own + term.sums.shape[0]


def _about_constraints(
    term: Term, name: str, model: ModelSettings, graph: Graph, nodes: np.ndarray, size: int
) -> Iterator[Finding]:
    constr = term.options.get("constr", bool(name) and MODELS[name].constrained)
    extra, ours = "extraconstr" in (term.written or ()), bool(model.sum_to_zero)
    parts = [own for own in graph.components if len(own) > 1] if model.per_component else [np.arange(graph.n)]
    groups = [row[part] + size - len(nodes) for row in nodes.reshape(-1, graph.n) for part in parts]
    if constr is None:
        yield unchecked("the constraints and scaling")
        return
    if bool(constr or extra) != ours:
        yield _other_setting("sum_to_zero", bool(constr or extra))
        return
    if extra and term.sums is None:
        yield unchecked("extraconstr")
    if constr and extra and name:
        yield mismatch("Other constraints: INLA has an extraconstr as well as constr = TRUE.")
    elif constr and not extra and len(groups) > 1 and (name == GENERIC0 or len(nodes) > graph.n):
        yield mismatch(f"Other constraints: INLA's constr = TRUE binds one sum, and the fit binds {len(groups)}.")
    elif extra and term.sums is not None and not constr and not _binds(term, groups):
        yield mismatch("Other constraints: INLA's extraconstr is not the fit's sums to zero.")

    if name == GENERIC1 or MODELS.get(name, MODELS[GENERIC1]).latent in (*INTRINSIC, "iid"):
        flat = ~graph.is_island if model.scale else np.ones(graph.n, bool)
        true = len(set(graph.component[flat])) if model.latent in INTRINSIC else int(ours)
        theirs = _rank_deficiency(term, true if MODELS[name].constrained else constr)
        if theirs is None:
            yield unchecked("rankdef")
        elif theirs != true:
            yield mismatch(f"Another model: INLA has rankdef = {theirs:g}, and the fit's precision has {true}.")


def _about_generic2(term: Term, model: ModelSettings, structure: Any) -> Iterator[Finding]:
    """``constr = TRUE`` binds the sum of all ``2n`` nodes, and the rank deficiency counts only the constraints."""
    constr, extra, n = term.options.get("constr", False), "extraconstr" in (term.written or ()), structure.shape[0]
    if constr is None or (extra and term.sums is None):
        yield unchecked("the constraints and scaling")
        return
    theirs: dict[str, Any] = {"sum_to_zero": bool(constr or extra)}
    if extra:
        kinds = {"joint": np.arange(2 * n), "field": np.arange(n, 2 * n)}
        theirs["constraint"] = next((kind for kind, group in kinds.items() if _binds(term, [group])), None)
        if constr or theirs["constraint"] is None:
            yield mismatch("Other constraints: INLA's extraconstr is not the fit's sums to zero.")
            return
    elif constr:
        theirs["constraint"] = "joint"
    if (rankdef := _rank_deficiency(term, constr)) is None:
        yield unchecked("rankdef")
    else:
        theirs["rankdef"] = int(rankdef)
    true = generic_field(structure, False).flat or int(bool(model.sum_to_zero))
    ours = {"constraint": "field", "rankdef": true} | {key: own for key, own in vars(model).items() if own is not None}
    if any(ours[key] != value for key, value in theirs.items()):
        keys = (f'{key} = "{own}"' if key == "constraint" else f"{key} = {own}".lower() for key, own in theirs.items())
        yield mismatch(f"Other constraints or rank deficiency: to repeat INLA's generic2, set {', '.join(keys)}.")
