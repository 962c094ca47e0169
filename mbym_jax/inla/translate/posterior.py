"""Build the translated model, with R-INLA's diagonals where they matter, and say what is amiss with its posterior."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.loading import read_dataset
from mbym_jax.errors import InputError, logger
from mbym_jax.inla.translate.assembly import Assembly
from mbym_jax.inla.translate.components import WITH_PARTS, Component
from mbym_jax.inla.translate.scope import unsupported
from mbym_jax.inla.translate.structures import Plan
from mbym_jax.inla.translate.translation import IMPROPER, settings_of
from mbym_jax.models.families import responses_of
from mbym_jax.models.model import Model
from mbym_jax.models.overlap import check_distinct
from mbym_jax.models.propriety import check_proper
from mbym_jax.models.terms import SIGNATURES
from mbym_jax.models.terms.building import with_default_structure

# A diagonal is left out if it moves no posterior mean by this many sds.
NEGLIGIBLE = 0.01
# About what holds a flat direction in R-INLA's results, when its model has no diagonal there.
RESCUE = 1e-4


class Built(NamedTuple):
    """A translation's keywords, and what they make."""

    assembly: Assembly
    dataset: Dataset
    model: Model


@contextmanager
def _quietly() -> Iterator[None]:
    """The fit itself gives the notices."""
    thread = threading.get_ident()

    def of_other_threads(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(of_other_threads)
    try:
        yield
    finally:
        logger.removeFilter(of_other_threads)


def _built(assembly: Assembly) -> Built:
    settings = settings_of(assembly.keywords)
    dataset = read_dataset(settings, responses_of(settings.model.family), SIGNATURES)
    settings, dataset = with_default_structure(settings, dataset)
    model = Model(dataset, settings.model, settings.priors)
    check_proper(model, dataset)
    check_distinct(model, dataset)
    return Built(assembly, dataset, model)


def pull_of_diagonal(own: Component, nodes: np.ndarray | slice = slice(None)) -> float:
    """The posterior sd of ``diagonal |x|^2 / 2``, which bounds how far it moves any mean, in sds.

    R-INLA gives no covariances. The worst are taken, except for the nodes of a model with noise, which are many and
    nearly independent.
    """
    squares, variances = own.mean[nodes] ** 2, own.sd[nodes] ** 2
    if own.model not in (*WITH_PARTS, "rgeneric"):
        squares, variances = squares.sum(), variances.sum()
    return own.diagonal * float(np.sqrt(np.sum(squares * variances + variances**2 / 2)))


def _add_diagonal(plan: Plan) -> None:
    own = plan.source
    first = np.arange(len(own.mean)) % own.width < own.size
    if pull_of_diagonal(own, first) > NEGLIGIBLE:
        if own.model.startswith("besagproper"):  # whose determinant has the diagonal too
            raise unsupported(f"a diagonal that matters in {own}")
        plan.options["diagonal"] = own.diagonal
    if (pull := pull_of_diagonal(own, ~first)) > 10 * NEGLIGIBLE:
        raise unsupported(f"a diagonal that matters on the second half of {own}")
    if pull > NEGLIGIBLE:
        plan.cautions.append(
            f"R-INLA also adds {own.diagonal:g} to the diagonal of the spatial part of {own}, and this fit does not. "
            f"That may move a mean by {pull:.2f} sd."
        )


def _is_flat(plan: Plan) -> bool:
    return any(fixed is not None and fixed.flat for fixed in (factor.fixed_field for factor in plan.factors))


def build(assemble: Callable[[], Assembly], plans: list[Plan]) -> tuple[Built, list[str]]:
    """The model and cautions. If it is improper, R-INLA's diagonals are tried on all flat terms, and then ours."""
    for plan in plans:
        _add_diagonal(plan)
    with _quietly():
        try:
            return _built(assemble()), _cautions(plans, [])
        except InputError as error:
            flat = [plan for plan in plans if _is_flat(plan) and "diagonal" not in plan.options]
            if not (flat and str(error).startswith("the posterior is improper") and "rankdef" not in str(error)):
                raise
        for plan in (plan for plan in flat if plan.source.diagonal):
            plan.options["diagonal"] = plan.source.diagonal
        rescued = [plan for plan in flat if not plan.source.diagonal]
        if len(rescued) < len(flat):
            try:
                return _built(assemble()), _cautions(plans, [])
            except InputError:
                if not rescued:
                    raise
        for plan in rescued:
            plan.options["diagonal"] = RESCUE
        return _built(assemble()), _cautions(plans, rescued)


def _cautions(plans: list[Plan], rescued: list[Plan]) -> list[str]:
    found = [sentence for plan in plans for sentence in (*plan.cautions, *_absorbed(plan, plans))]
    for plan in plans:
        own = plan.source
        if any(plan is other for other in rescued):
            found.append(
                f"{IMPROPER} {own} has a flat level or trend that the data cannot tell from the "
                f"intercept or from another term. R-INLA's numbers rest on how it gets round a singular matrix. This "
                f"fit adds {RESCUE:g} to that term's diagonal. Fitted values are sound, but the intercept and the "
                "levels of the terms mean nothing. Add constraints."
            )
        elif "diagonal" in plan.options and _is_flat(plan) and pull_of_diagonal(own) > 0.3:
            found.append(
                f"A flat level or trend of {own} is held by little but R-INLA's diagonal of {own.diagonal:g}, since "
                "another term or a fixed effect shares it. Fitted values are sound, but those parts mean little."
            )
    return found


def _absorbed(plan: Plan, plans: list[Plan]) -> Iterator[str]:
    """A product whose one factor has a flat level holds, free of charge, any effect along its other factor."""
    if len(plan.factors) != 2 or (plan.slope != 1).any():
        return
    for flat, other in (plan.factors, plan.factors[::-1]):
        fixed = flat.fixed_field
        if fixed is None or not fixed.flat or fixed.groups.count:
            continue
        level = other.level[plan.node]
        mains = [
            str(main.source)
            for main in plans
            if len(main.factors) == 1
            and (main.slope == 1).all()
            and len(np.unique(level * len(main.source.mean) + main.node)) == len(np.unique(level))
        ]
        if mains:
            yield (
                f"{plan.source} absorbs {' and '.join(mains)}: its {flat.structure} does not sum to zero, so it has a "
                "free level wherever that effect has a value. The data then say nothing of that effect, whose "
                "hyperparameters keep their priors. Use generic0 with both sets of constraints (Goicoa et al. 2018)."
            )
