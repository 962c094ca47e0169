"""The multivariate models of INLAMSM, bigDM and the note on the multivariate BYM, which R-INLA knows as rgeneric."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, check_choice, first_few
from mbym_jax.graph import Graph
from mbym_jax.inla.read.r_terms import matrix_of
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.in_r import assumed
from mbym_jax.inla.translate.in_r.running import definition_of
from mbym_jax.inla.translate.in_r.shown import Shown, shown_of
from mbym_jax.inla.translate.kronecker import same_span
from mbym_jax.inla.translate.source.scope import Scope, spelled, unsupported
from mbym_jax.inla.translate.source.term import InlaTerm
from mbym_jax.r_code.structure import RUNS_CODE


class Recipe(NamedTuple):
    """A package's model: our settings for it, and ``theta``'s length as the factors of 1, ``k`` and ``k^2``."""

    words: str
    keywords: Mapping[str, str | bool]
    length: tuple[float, float, float]
    parts: int = 1


_IMCAR: dict[str, str | bool] = {"latent": "imcar", "scale": False}
_FULL, _WITH_SHARES = (0, 0.5, 0.5), (0, 1.5, 0.5)
# Of those that fit, a package's name alone stands for the first.
MODELS = {
    "inlamsm:imcar": Recipe("INLAMSM's intrinsic MCAR", _IMCAR, _FULL),
    "inlamsm:indimcar": Recipe("INLAMSM's independent intrinsic CARs", _IMCAR | {"correlated": False}, (0, 1, 0)),
    "inlamsm:pmcar": Recipe("INLAMSM's proper MCAR", {"latent": "pmcar"}, (1, 0.5, 0.5)),
    "inlamsm:indpmcar": Recipe(
        "INLAMSM's independent proper CARs", {"latent": "pmcar", "correlated": False}, (1, 1, 0)
    ),
    "inlamsm:mmodel": Recipe("INLAMSM's M-model", {"latent": "mmodel", "loadings": "free"}, (0, 1, 1)),
    "bigdm:pcar": Recipe("bigDM's M-model of proper CARs", {"latent": "mmodel"}, _WITH_SHARES),
    "bigdm:lcar": Recipe("bigDM's M-model of Leroux CARs", {"latent": "mmodel", "structure": "leroux"}, _WITH_SHARES),
    "bigdm:icar": Recipe("bigDM's M-model of intrinsic CARs", _IMCAR, _FULL),
    "note:sparse": Recipe("the note's sparse multivariate BYM", {"latent": "mbym"}, _WITH_SHARES, parts=2),
    "note:dense": Recipe("the note's dense multivariate BYM", {"latent": "mbym", "mixing": "factor"}, _WITH_SHARES),
}
PACKAGES = ("inlamsm", "bigdm", "note")
# The functions by which INLAMSM makes its models, which a formula may call in place.
_MAKERS = {
    "inla.IMCAR.model(...)": "inlamsm:imcar",
    "inla.INDIMCAR.model(...)": "inlamsm:indimcar",
    "inla.MCAR.model(...)": "inlamsm:pmcar",
    "inla.INDMCAR.model(...)": "inlamsm:indpmcar",
    "inla.Mmodel.model(...)": "inlamsm:mmodel",
}


class Multivariate(NamedTuple):
    """An ``f()`` as our ``latent``. Its nodes run over areas, then over outcomes, and then over any second part."""

    source: InlaTerm
    package: str
    keywords: Mapping[str, str | bool]
    graph: Graph
    outcomes: int
    cautions: list[str]


def is_run(term: InlaTerm, scope: Scope, layout: str | None) -> bool:
    """Tell whether R is to evaluate an ``f()``. With a ``layout``, its code only checks what that assumes."""
    if term.model != "rgeneric" or not scope.run_r or layout is not None:
        return False
    return bool(definition_of(term, scope)) or spelled(term.written.get("model", RValue())) not in _MAKERS


def read_multivariate(term: InlaTerm, scope: Scope, saved: SavedFit, count: int, layout: str | None) -> Multivariate:
    """Recognise a package's model, which has ``count`` hyperparameters."""
    expression = term.written.get("model", RValue())
    layout = layout or _MAKERS.get(spelled(expression))
    if layout is None:
        raise InputError(
            f"{term} is an rgeneric or cgeneric model, whose code is not run, so it cannot be translated as it is. To "
            f"let R evaluate an rgeneric, add --run-r (run_r=True in Python). {RUNS_CODE} If it is one of the "
            f"multivariate models of {first_few(PACKAGES)}, you can instead say which with --layout."
        )
    check_choice("layout", layout, [*PACKAGES, *MODELS])
    if term.groups * term.replicates > 1 or (term.slope != 1).any() or term.constr:
        raise unsupported(f"a multivariate model with groups, replicates, weights, NA or constr, {term}")
    written = _model_arguments(expression, scope)
    for key, usual in (("alpha.min", 0), ("alpha.max", 1)):
        if key in written and scope.needed(written[key], f"the {key} of {term}").item() != usual:
            raise unsupported(f"an {key} other than {usual} in {term}")
    matrix = matrix_of(scope.value(written.get("W", RValue())))
    if matrix is not None and not np.isin(matrix.data, (0, 1)).all():
        raise unsupported(f"a W that is not all 0 and 1, in {term}")
    shown, what = shown_of(term, scope, saved), f"the graph W of the model in {term}"
    links = _links_on_map(shown, layout, term.size, count)
    graph = scope.graph(written.get("W", expression), RValue(), what, "W", links=links)[0]
    fitting = {}
    for name, known in MODELS.items():
        k, rest = divmod(term.size, graph.n * known.parts)
        if layout in (name, name.partition(":")[0]) and not rest and np.dot(known.length, [1, k, k * k]) == count:
            fitting[name] = k
    bound = "extraconstr" in term.written
    fitting = {name: k for name, k in fitting.items() if k > 1}
    if not fitting:
        raise InputError(
            f'layout = "{layout}" has no model with {count} hyperparameters and {term.size:,} effects on a graph of '
            f"{graph.n:,} areas, as {term} has. Check the layout and the graph."
        )
    fitting = _borne_out(fitting, graph, shown, term)
    name, k = next(iter(fitting.items()))
    known, package = MODELS[name], name.partition(":")[0]
    if len(fitting) > 1 and known.keywords["latent"] == "imcar" and not bound:
        raise InputError(f"{term} could be any of {first_few(fitting)}. Say which with --layout.")
    if (order := list(dict.fromkeys((term.node // graph.n).tolist()))) != list(range(k)):
        raise InputError(
            f"{term} has {k} outcomes, and its rows reach them in the order {[at + 1 for at in order]}. Each needs "
            "rows, in turn. An index of 1:n, which R recycles, gives every outcome the effects of the first."
        )
    keywords = {**known.keywords, "preset": "inlamsm" if package == "inlamsm" else "bigdm"}
    if keywords["latent"] != "mbym":
        keywords["sum_to_zero"] = bound
    elif bound != (known.parts == 2):
        raise unsupported(f"{known.words} {'with' if bound else 'without'} constraints, {term}")
    if bound and len(graph.component_sizes) > 1:
        raise unsupported(f"a constrained multivariate model on a map in pieces, {term}")
    if bound:
        term.sums = _sums(term, graph.n, k)
    others = f" --layout can also name {first_few(list(fitting)[1:])}." if len(fitting) > 1 else ""
    cautions = [
        f"{term} is taken to be {known.words}, with the package's usual priors and constraints. The file does not "
        f"show that, since the model's code is not run.{others}"
    ]
    if shown.precisions:
        scope.notes.append(f"The precision of {term}, from {shown.source}, is that of {known.words}.")
        cautions = [
            f"{term} has the precision of {known.words}, and is taken to have the package's usual priors and "
            "constraints too. To have its own, use --run-r without --layout."
        ]
    if 2 * (reached := len(np.unique(term.node))) < k * graph.n:
        cautions.append(
            f"The index of {term} reaches only {reached:,} of its {k * graph.n:,} effects, here as there. It is "
            "probably wrong: it should run from 1 over the areas of each outcome in turn."
        )
    if name == "inlamsm:mmodel":
        cautions.append(
            "INLAMSM's own prior for M lacks a Jacobian, which makes the posterior improper. This fit has the prior "
            "that the package describes: independent normal entries with the variance 1,000."
        )
    return Multivariate(term, package, keywords, graph, k, cautions)


def _links_on_map(shown: Shown, layout: str, size: int, count: int) -> sparse.csr_array | None:
    """Return the links within the last block of the precision, if the layout's models agree on its size.

    Those of a model that mixes the factors of a BYM are dense, and so are not the graph's.
    """
    sizes = {
        size // (k * known.parts)
        for name, known in MODELS.items()
        for k in range(2, count + 1)
        if layout in (name, name.partition(":")[0])
        and np.dot(known.length, [1, k, k * k]) == count
        and not size % (k * known.parts)
    }
    if shown.links is None:
        return None
    blocks = [shown.links[-areas:][:, -areas:] for areas in sorted(sizes)]
    # Outcomes that are linked, or that are apart, show in a block that is too large as a map that repeats itself.
    return next((block for block in blocks if _is_map(block, shown.links)), None)


def _is_map(block: sparse.csr_array, links: sparse.csr_array) -> bool:
    """Tell whether the ``links`` within each block of this size are the same, where it has any."""
    areas = block.shape[0]
    off_diagonal = sparse.triu(block, 1) != 0
    if not 0 < off_diagonal.nnz < areas * (areas - 1) // 2:
        return False
    for row, column in product(range(0, links.shape[0], areas), repeat=2):
        other = sparse.triu(links[row : row + areas][:, column : column + areas], 1) != 0
        if other.nnz and (other != off_diagonal).nnz:
            return False
    return True


def _borne_out(fitting: dict[str, int], graph: Graph, shown: Shown, term: InlaTerm) -> dict[str, int]:
    """Keep the models that have the precision which is shown. ``fitting`` has each one's number of outcomes."""
    remedy = "To fit the model as its code has it, use --run-r without --layout."
    if shown.has_mean:
        raise InputError(f"the R code of {term} has a mean, and no model of that layout has one. {remedy}")
    if not shown.precisions:
        return fitting
    gaps = {name: max(assumed.gap(name, graph, k, one) for one in shown.precisions) for name, k in fitting.items()}
    if kept := {name: k for name, k in fitting.items() if gaps[name] < assumed.TOLERANCE}:
        return kept
    nearest = min(gaps, key=gaps.__getitem__)
    raise InputError(
        f"{term} is not {MODELS[nearest].words} on this graph: its precision, from {shown.source}, differs from that "
        f"model's by {gaps[nearest]:.1%}. {remedy}"
    )


def _model_arguments(expression: RValue, scope: Scope) -> dict[str, RValue]:
    """Find the arguments of a call that makes the model, or those that a model in the file keeps with its function."""
    kept = scope.value(expression)["f"]["rgeneric"]["definition"].scopes()
    found = {key: frame.variable(key) for frame in kept for key in ("W", "alpha.min", "alpha.max")}
    return {key: value for key, value in (found or dict(expression.items())).items() if value}


def _sums(term: InlaTerm, areas: int, outcomes: int) -> sparse.csr_array:
    """Make each outcome's field sum to zero, as is usual. Any constraints in the file must be the same."""
    blocks = sparse.eye_array(term.size // areas, format="csr")[-outcomes:]
    usual = sparse.csr_array(sparse.kron(blocks, np.ones((1, areas))))
    if term.sums is not None and not same_span(term.sums, usual):
        raise unsupported(f"constraints in {term} other than a sum for each outcome")
    return usual
