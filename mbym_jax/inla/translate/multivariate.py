"""The multivariate models of INLAMSM, bigDM and the note on the multivariate BYM, which R-INLA knows as rgeneric."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, check_choice, first_few
from mbym_jax.graph import Graph
from mbym_jax.inla.read.r_terms import matrix_of
from mbym_jax.inla.translate.components import Component
from mbym_jax.inla.translate.kronecker import rank_of
from mbym_jax.inla.translate.scope import Scope, spelled, unsupported


class Known(NamedTuple):
    """A package's model: our settings for it, and ``theta``'s length as the factors of 1, ``k`` and ``k^2``."""

    words: str
    keywords: dict[str, Any]
    length: tuple[float, float, float]
    parts: int = 1


_IMCAR, _FULL, _WITH_SHARES = {"latent": "imcar", "scale": False}, (0, 0.5, 0.5), (0, 1.5, 0.5)
# Of those that fit, a package's name alone stands for the first.
MODELS = {
    "inlamsm:imcar": Known("INLAMSM's intrinsic MCAR", _IMCAR, _FULL),
    "inlamsm:indimcar": Known("INLAMSM's independent intrinsic CARs", _IMCAR | {"correlated": False}, (0, 1, 0)),
    "inlamsm:pmcar": Known("INLAMSM's proper MCAR", {"latent": "pmcar"}, (1, 0.5, 0.5)),
    "inlamsm:indpmcar": Known("INLAMSM's independent proper CARs", {"latent": "pmcar", "correlated": False}, (1, 1, 0)),
    "inlamsm:mmodel": Known("INLAMSM's M-model", {"latent": "mmodel", "loadings": "free"}, (0, 1, 1)),
    "bigdm:pcar": Known("bigDM's M-model of proper CARs", {"latent": "mmodel"}, _WITH_SHARES),
    "bigdm:lcar": Known("bigDM's M-model of Leroux CARs", {"latent": "mmodel", "structure": "leroux"}, _WITH_SHARES),
    "bigdm:icar": Known("bigDM's M-model of intrinsic CARs", _IMCAR, _FULL),
    "note:sparse": Known("the note's sparse multivariate BYM", {"latent": "mbym"}, _WITH_SHARES, parts=2),
    "note:dense": Known("the note's dense multivariate BYM", {"latent": "mbym", "mixing": "factor"}, _WITH_SHARES),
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

    source: Component
    package: str
    keywords: dict[str, Any]
    graph: Graph
    outcomes: int
    cautions: list[str]


def read_multivariate(own: Component, scope: Scope, count: int, layout: str | None) -> Multivariate:
    """``count`` is the number of its hyperparameters."""
    expression = own.written.get("model", RValue())
    layout = layout or _MAKERS.get(spelled(expression))
    if layout is None:
        raise InputError(
            f"{own} is an rgeneric or cgeneric model, whose code is not run, so it cannot be translated as it is. If "
            f"it is one of the multivariate models of {first_few(PACKAGES)}, say which with --layout."
        )
    check_choice("layout", layout, [*PACKAGES, *MODELS])
    if own.groups * own.replicates > 1 or (own.slope != 1).any() or own.constr:
        raise unsupported(f"a multivariate model with groups, replicates, weights, NA or constr, {own}")
    written = _model_arguments(expression, scope)
    for key, usual in (("alpha.min", 0), ("alpha.max", 1)):
        if key in written and scope.needed(written[key], f"the {key} of {own}").item() != usual:
            raise unsupported(f"an {key} other than {usual} in {own}")
    if (matrix := matrix_of(scope.value(written.get("W", RValue())))) is not None and not np.isin(
        matrix.data, (0, 1)
    ).all():
        raise unsupported(f"a W that is not all 0 and 1, in {own}")
    graph = scope.graph(written.get("W", expression), RValue(), f"the graph W of the model in {own}", "W")
    fitting = {}
    for name, known in MODELS.items():
        k, rest = divmod(own.size, graph.n * known.parts)
        if layout in (name, name.partition(":")[0]) and not rest and np.dot(known.length, [1, k, k * k]) == count:
            fitting[name] = k
    bound = "extraconstr" in own.written
    fitting = {name: k for name, k in fitting.items() if k > 1}
    if not fitting:
        raise InputError(
            f'layout = "{layout}" has no model with {count} hyperparameters and {own.size:,} effects on a graph of '
            f"{graph.n:,} areas, as {own} has. Check the layout and the graph."
        )
    name, k = next(iter(fitting.items()))
    known, package = MODELS[name], name.partition(":")[0]
    if len(fitting) > 1 and known.keywords["latent"] == "imcar" and not bound:
        raise InputError(f"{own} could be any of {first_few(fitting)}. Say which with --layout.")
    if (order := list(dict.fromkeys((own.node // graph.n).tolist()))) != list(range(k)):
        raise InputError(
            f"{own} has {k} outcomes, and its rows reach them in the order {[at + 1 for at in order]}. Each needs "
            "rows, in turn. An index of 1:n, which R recycles, gives every outcome the effects of the first."
        )
    keywords = known.keywords | {"preset": "inlamsm" if package == "inlamsm" else "bigdm"}
    if keywords["latent"] != "mbym":
        keywords["sum_to_zero"] = bound
    elif bound != (known.parts == 2):
        raise unsupported(f"{known.words} {'with' if bound else 'without'} constraints, {own}")
    if bound and len(graph.component_sizes) > 1:
        raise unsupported(f"a constrained multivariate model on a map in pieces, {own}")
    if bound:
        own.sums = _sums(own, graph.n, k)
    others = f" --layout can also name {first_few(list(fitting)[1:])}." * (len(fitting) > 1)
    cautions = [
        f"{own} is taken to be {known.words}, with the package's usual priors and constraints. The file does not "
        f"show that, since the model's code is not run.{others}"
    ]
    if 2 * (reached := len(np.unique(own.node))) < k * graph.n:
        cautions.append(
            f"The index of {own} reaches only {reached:,} of its {k * graph.n:,} effects, here as there. It is "
            "probably wrong: it should run from 1 over the areas of each outcome in turn."
        )
    if name == "inlamsm:mmodel":
        cautions.append(
            "INLAMSM's own prior for M lacks a Jacobian, which makes the posterior improper. This fit has the prior "
            "that the package describes: independent normal entries with the variance 1,000."
        )
    return Multivariate(own, package, keywords, graph, k, cautions)


def _model_arguments(expression: RValue, scope: Scope) -> dict[str, RValue]:
    """Those of a call that makes the model, or those that a model in the file keeps with its function."""
    kept = scope.value(expression)["f"]["rgeneric"]["definition"].scopes()
    found = {key: own.variable(key) for own in kept for key in ("W", "alpha.min", "alpha.max")}
    return {key: value for key, value in (found or dict(expression.items())).items() if value}


def _sums(own: Component, areas: int, outcomes: int) -> sparse.csr_array:
    """The usual constraints: each outcome's field sums to zero. Those of the file, if it has them, must be the same."""
    blocks = sparse.eye_array(own.size // areas, format="csr")[-outcomes:]
    usual = sparse.csr_array(sparse.kron(blocks, np.ones((1, areas))))
    if own.sums is not None and not rank_of(own.sums) == rank_of(sparse.vstack([usual, own.sums]).tocsr()) == outcomes:
        raise unsupported(f"constraints in {own} other than a sum for each outcome")
    return usual
