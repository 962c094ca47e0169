"""The multivariate models of INLAMSM, bigDM and the note on the multivariate BYM, which R-INLA knows as rgeneric."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, check_choice, first_few
from mbym_jax.graph import Graph
from mbym_jax.inla.read.r_terms import matrix_of
from mbym_jax.inla.translate.kronecker import same_span
from mbym_jax.inla.translate.source.scope import Scope, spelled, unsupported
from mbym_jax.inla.translate.source.term import InlaTerm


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


def read_multivariate(term: InlaTerm, scope: Scope, count: int, layout: str | None) -> Multivariate:
    """Recognise a package's model, which has ``count`` hyperparameters."""
    expression = term.written.get("model", RValue())
    layout = layout or _MAKERS.get(spelled(expression))
    if layout is None:
        raise InputError(
            f"{term} is an rgeneric or cgeneric model, whose code is not run, so it cannot be translated as it is. If "
            f"it is one of the multivariate models of {first_few(PACKAGES)}, say which with --layout."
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
    graph = scope.graph(written.get("W", expression), RValue(), f"the graph W of the model in {term}", "W")[0]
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
