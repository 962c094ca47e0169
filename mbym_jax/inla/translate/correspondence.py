"""Which of our variables is which of R-INLA's results."""

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, first_few
from mbym_jax.inla.read.names import Scale
from mbym_jax.inla.translate.components import Component
from mbym_jax.inla.translate.multivariate import Multivariate
from mbym_jax.inla.translate.priors import LOGIT, Parameter
from mbym_jax.inla.translate.rows import Rows
from mbym_jax.inla.translate.scope import unsupported
from mbym_jax.inla.translate.structures import Plan
from mbym_jax.inla.translate.translation import Effect, Hyperparameter
from mbym_jax.models.terms.term import EFFECT, Term

# A parameter, the f() that it belongs to, and our variable and index.
Place = tuple[Parameter, Component | None, str, tuple[int, ...]]


def effects_of(plan: Plan, term: Term) -> list[Effect]:
    """Those of the ``f()`` and of its copies."""
    own = plan.source
    levels, sizes = [], [len(labels) for labels in term.labels.values()]
    for factor, labels in zip(plan.factors, term.labels.values(), strict=False):
        if len(labels) != factor.size and (
            plan.needs_every_level or not (factor.is_plain or factor.structure == "ar1")
        ):
            raise unsupported(f"levels of the {factor.structure} of {own} that no row has")
        place = np.arange(factor.size)
        if factor.values is None:
            numbers, place = np.array(labels, dtype=float).astype(int) - 1, np.full(factor.size, -1)
            place[numbers[numbers < factor.size]] = np.flatnonzero(numbers < factor.size)
        levels.append(place[factor.level])
    rows = np.flatnonzero((np.arange(len(own.mean)) % own.width < own.size) & (np.min(levels, axis=0) >= 0))
    position = np.ravel_multi_index([level[rows] for level in levels], sizes[: len(levels)])
    effects = [Effect(own.name, rows, term.name, position, unread=own.size * own.groups * own.replicates - len(rows))]
    loadings = {copy.name: (variable, index) for _, copy, variable, index in _loadings(plan, term) if copy}
    for copy, parameter in plan.copies:
        multiple = parameter.hyper.fixed_at or 1.0
        effects.append(effects[0]._replace(name=copy.name, loading=loadings.get(copy.name), factor=multiple))
    return effects


def multivariate_effect(own: Multivariate) -> Effect:
    """Our effect is ``(area, outcome)``."""
    rows = np.arange(own.graph.n * own.outcomes)
    return Effect(own.source.name, rows, EFFECT, rows % own.graph.n * own.outcomes + rows // own.graph.n)


def _loadings(plan: Plan, term: Term) -> list[Place]:
    free = [pair for pair in plan.copies if pair[1].is_free]
    return [(own, copy, term.key("loading"), (at,) * (len(free) > 1)) for at, (copy, own) in enumerate(free)]


def places(rows: Rows, dataset: Dataset, pairs: list[tuple[Plan, Term]], order: list[Component]) -> list[Place]:
    """R-INLA's free hyperparameters in its order: the families', and then each ``f()``'s with its group's."""
    found: list[Place] = []
    for at, parameters in enumerate(rows.parameters):
        for own in parameters:
            if len(rows.families) == 1 < len(dataset.outcomes) and own.is_free:
                raise unsupported(f"one {own.hyper.name} for all the outcomes of a multivariate model")
            index = (dataset.outcomes.index(str(at + 1)),) if len(rows.families) > 1 else ()
            found.append((own, None, own.name, index))
    of_terms: list[Place] = []
    for plan, term in pairs:
        named = [own.name for own in plan.parameters]
        if "rho2" in named and (named[1] == "rho") != (term.grid.across.size == plan.source.size >= plan.source.groups):
            raise unsupported(f"an ar1 whose correlated groups are the areas, {plan.source}")
        for own in plan.parameters:
            reported = own._replace(name="h2", scale=LOGIT) if own.name == "tau_u" else own
            of_terms.append((reported, plan.source, term.key(reported.name), ()))
        of_terms += _loadings(plan, term)
    found += [place for component in order for place in of_terms if place[1] is component]
    return [place for place in found if place[0].is_free]


def hyperparameters_of(found: list[Place], names: list[str], reported: list[str]) -> tuple[Hyperparameter, ...]:
    """``names`` and ``reported`` are the rows of R-INLA's two summaries."""
    fits = len(found) == len(names) == len(reported) and all(
        own is None or f" for {own.name}" in name for (_, own, _, _), name in zip(found, names, strict=True)
    )
    if not fits:
        raise InputError(
            f"its priors are those of {len(found)} free hyperparameters, which are not those of its results: "
            f"{first_few(names, 10) or 'none'}."
        )
    return tuple(
        Hyperparameter(name, other, variable, index, _scale(own), own.reported, source.name if source else None)
        for (own, source, variable, index), name, other in zip(found, names, reported, strict=True)
    )


def _scale(own: Parameter) -> Scale:
    return Scale(
        lambda theta: own.scale.value(theta + own.shift),
        lambda theta: own.scale.log_slope(theta + own.shift),
        lambda value: own.scale.theta(value) - own.shift,
    )
