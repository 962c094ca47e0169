"""Which of our variables is which of R-INLA's results."""

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, first_few
from mbym_jax.inla.read.names import LOGIT, ThetaScale
from mbym_jax.inla.translate.multivariate import Multivariate
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.rows import InlaRows
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.source.term import InlaTerm
from mbym_jax.inla.translate.translation import Hyperparameter, PairedLevels
from mbym_jax.models.terms.term import EFFECT, Term

# A parameter, the f() that it belongs to, and our variable and index.
Place = tuple[InlaParameter, InlaTerm | None, str, tuple[int, ...]]


def effects_of(plan: TermPlan, term: Term) -> list[PairedLevels]:
    """Pair the levels of the ``f()``, and of its copies, with those of our term."""
    source = plan.source
    levels, sizes = [], [len(labels) for labels in term.labels.values()]
    for factor, labels in zip(plan.factors, term.labels.values(), strict=False):
        if len(labels) != factor.size and (
            plan.needs_every_level or not (factor.is_plain or factor.structure == "ar1")
        ):
            raise unsupported(f"levels of the {factor.structure} of {source} that no row has")
        place = np.arange(factor.size)
        if factor.values is None:
            numbers, place = np.array(labels, dtype=float).astype(int) - 1, np.full(factor.size, -1)
            place[numbers[numbers < factor.size]] = np.flatnonzero(numbers < factor.size)
        levels.append(place[factor.level])
    # Our own BYM has no second half.
    is_ours = np.arange(len(source.mean)) % source.width < max(source.size, plan.factors[0].size)
    nodes = np.flatnonzero(is_ours & (np.min(levels, axis=0) >= 0))
    position = np.ravel_multi_index([level[nodes] for level in levels], sizes[: len(levels)])
    effect = PairedLevels(source.name, source.rows[nodes], term.name, position, unread=int(is_ours.sum()) - len(nodes))
    if source.model == "z":
        effect = effect._replace(implied=int(source.rows[-1]) + 1 - len(source.rows))
    if plan.anchor is not None:
        effect = effect._replace(shift=plan.anchor[nodes])
    if source.halves is not None:
        effect = effect._replace(loading=(term.key("loading"), ()))
        return [effect, effect._replace(rows=effect.rows + source.size, power=-1)]
    loadings = {copy.name: (variable, index) for _, copy, variable, index in _loadings(plan, term) if copy}
    effects = [effect]
    for copy, parameter in plan.copies:
        multiple = 1.0 if parameter.is_free else float(parameter.prior())
        effects.append(effect._replace(name=copy.name, loading=loadings.get(copy.name), factor=multiple))
    return effects


def multivariate_effect(multivariate: Multivariate) -> PairedLevels:
    """Pair R-INLA's nodes with our effect, which is ``(area, outcome)``."""
    rows = np.arange(multivariate.graph.n * multivariate.outcomes)
    outcome, area = np.divmod(rows, multivariate.graph.n)
    return PairedLevels(multivariate.source.name, rows, EFFECT, area * multivariate.outcomes + outcome)


def _loadings(plan: TermPlan, term: Term) -> list[Place]:
    free = [pair for pair in plan.copies if pair[1].is_free]
    return [(beta, copy, term.key("loading"), (at,) if len(free) > 1 else ()) for at, (copy, beta) in enumerate(free)]


def places(rows: InlaRows, dataset: Dataset, pairs: list[tuple[TermPlan, Term]], order: list[InlaTerm]) -> list[Place]:
    """Return R-INLA's free hyperparameters in its order: the families', and then each ``f()``'s with its group's."""
    found: list[Place] = []
    for at, parameters in enumerate(rows.parameters):
        for parameter in parameters:
            if len(rows.families) == 1 < len(dataset.outcomes) and parameter.is_free:
                raise unsupported(f"one {parameter.hyper.name} for all the outcomes of a multivariate model")
            index = (dataset.outcomes.index(str(at + 1)),) if len(rows.families) > 1 else ()
            found.append((parameter, None, parameter.name, index))
    of_terms: list[Place] = []
    for plan, term in pairs:
        named = [parameter.name for parameter in plan.parameters]
        is_first = plan.source.model != "ar1" or term.grid.across.size == plan.source.size >= plan.source.groups
        if "rho2" in named and (named[1] == "rho") != is_first:
            raise unsupported(f"an ar1 whose correlated groups are the areas, {plan.source}")
        for parameter in plan.parameters:
            reported = parameter._replace(name="h2", scale=LOGIT) if parameter.name == "tau_u" else parameter
            of_terms.append((reported, plan.source, term.key(reported.name), ()))
        of_terms += _loadings(plan, term)
    found += [place for component in order for place in of_terms if place[1] is component]
    return [place for place in found if place[0].is_free]


def hyperparameters_of(found: list[Place], names: list[str], reported: list[str]) -> tuple[Hyperparameter, ...]:
    """Name the hyperparameters. ``names`` and ``reported`` are the rows of R-INLA's two summaries."""
    fits = len(found) == len(names) == len(reported) and all(
        owner is None or f" for {owner.name}" in name for (_, owner, _, _), name in zip(found, names, strict=True)
    )
    if not fits:
        raise InputError(
            f"its priors are those of {len(found)} free hyperparameters, which are not those of its results: "
            f"{first_few(names, 10) or 'none'}."
        )
    hyperparameters = []
    for (parameter, source, variable, index), name, reported_name in zip(found, names, reported, strict=True):
        scale, owner = ThetaScale(parameter.scale, parameter.shift), source.name if source else None
        hyperparameters.append(Hyperparameter(name, reported_name, variable, index, scale, parameter.reported, owner))
    return tuple(hyperparameters)
