"""Build the translated model, with R-INLA's diagonals where they matter, and say what is amiss with its posterior."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.loading import read_dataset
from mbym_jax.errors import InputError, first_few, unnoticed
from mbym_jax.inla.translate.assembly import Assembly
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.source.term import WITH_PARTS, InlaTerm
from mbym_jax.inla.translate.translation import IMPROPER, Keyword, settings_of
from mbym_jax.linalg.subspaces.span import Span
from mbym_jax.models.directions import fixed_moves, flat_moves, has_flat_directions, side_by_side
from mbym_jax.models.families import responses_of, with_links
from mbym_jax.models.model import Model
from mbym_jax.models.overlap import check_distinct
from mbym_jax.models.priors.named import is_flat
from mbym_jax.models.propriety import check_proper
from mbym_jax.models.terms import SIGNATURES
from mbym_jax.models.terms.building import with_default_structure

# A diagonal is left out if it moves no posterior mean by this many sds.
NEGLIGIBLE = 0.01
# Where only a diagonal can pin a flat level, it leaves that this many times the size of the linear predictor.
STAND_IN = 30


class Built(NamedTuple):
    """A translation's keywords, and what they make."""

    assembly: Assembly
    dataset: Dataset
    model: Model


def model_of(keywords: Mapping[str, Keyword]) -> tuple[Dataset, Model]:
    """Build the dataset and the model of a translation's keywords. The posterior is not checked."""
    with unnoticed():  # the fit itself gives the notices
        settings = settings_of(keywords)
        dataset = read_dataset(settings, responses_of(settings.model.family), SIGNATURES)
        settings, dataset = with_default_structure(settings, dataset)
        return dataset, Model(dataset, with_links(settings.model, dataset.outcomes), settings.priors)


def _attempt(assembly: Assembly) -> tuple[Built, InputError | None]:
    """Return the model, with the error if its posterior has a flat direction."""
    dataset, model = model_of(assembly.keywords)
    with unnoticed():
        try:
            check_proper(model, dataset)
        except InputError as error:
            if not str(error).startswith("the posterior is improper"):
                raise
            return Built(assembly, dataset, model), error
        check_distinct(model, dataset)
    return Built(assembly, dataset, model), None


def pull_of_diagonal(term: InlaTerm, nodes: np.ndarray | slice = slice(None)) -> float:
    """Return the posterior sd of ``diagonal |x|^2 / 2``, which bounds how far it moves any mean, in sds.

    R-INLA gives no covariances. The worst are taken, except for the nodes of a model with noise, which are many and
    nearly independent.
    """
    squares, variances = term.mean[nodes] ** 2, term.sd[nodes] ** 2
    if term.model not in (*WITH_PARTS, "rgeneric"):
        squares, variances = squares.sum(), variances.sum()
    return term.diagonal * float(np.sqrt(np.sum(squares * variances + variances**2 / 2)))


def _add_diagonal(plan: TermPlan) -> None:
    source = plan.source
    factor = plan.factors[0]
    first = np.arange(len(source.mean)) % source.width < max(source.size, factor.size)
    # Where the precision may be singular, the diagonal can be all that holds a direction.
    if pull_of_diagonal(source, first) > NEGLIGIBLE or (source.diagonal and factor.usual is not None):
        plan.options["diagonal"] = source.diagonal
        if source.model.startswith("besagproper"):  # whose determinant has the diagonal too
            factor.options["normalised"] = True
    if (pull := pull_of_diagonal(source, ~first)) > 10 * NEGLIGIBLE:
        raise unsupported(f"a diagonal that matters on the second half of {source}")
    if pull > NEGLIGIBLE:
        plan.cautions.append(
            f"R-INLA also adds {source.diagonal:g} to the diagonal of the spatial part of {source}, and this fit does "
            f"not. That may move a mean by {pull:.2f} sd."
        )


def _is_flat(plan: TermPlan) -> bool:
    return any(fixed is not None and fixed.flat for fixed in (factor.fixed_field for factor in plan.factors))


def build(
    assemble: Callable[[], Assembly], plans: list[TermPlan], fixed: dict[str, tuple[np.ndarray, str]]
) -> tuple[Built, list[str]]:
    """Build the model, with cautions. ``assemble`` reads ``plans`` and ``fixed``, which change if it is improper.

    A flat direction is first given to R-INLA's own diagonals, however small. If one is left that moves no row, the
    fitted values and the hyperparameters still have a posterior, and the direction is pinned so as to keep it.
    """
    for plan in plans:
        _add_diagonal(plan)
    built, error = _attempt(assemble())
    flat = [plan for plan in plans if _is_flat(plan) and "diagonal" not in plan.options]
    if error and any(plan.source.diagonal for plan in flat):
        for plan in (plan for plan in flat if plan.source.diagonal):
            plan.options["diagonal"] = plan.source.diagonal
        built, error = _attempt(assemble())
    if not error:
        return built, _cautions(plans)
    flat, stated = [plan for plan in flat if not plan.source.diagonal], dict(fixed)
    terms = " and ".join(str(plan.source) for plan in flat)
    if names := _held_by_terms(built):
        fixed |= {name: (fixed[name][0], f"normal(0, {1 / abs(fixed[name][0]).max():.3g})") for name in names}
        built, error = _attempt(assemble())
        pin = (
            f"a flat level or trend of {terms} can take the place of {first_few(names)}, whose prior is flat too. This "
            "fit makes that prior normal, which changes no fitted value and no hyperparameter."
        )
    if error and flat and "share a direction that is flat in each" in str(error):
        fixed |= stated
        for plan in flat:
            plan.options["diagonal"] = _stand_in(plan, built.model.spread[0])
        built, error = _attempt(assemble())
        added = " and ".join(f"{plan.options['diagonal']:g}" for plan in flat)
        pin = (
            f"{terms} share a flat level or trend. This fit adds {added} to their diagonals, which R-INLA did not. "
            "That is a far wider prior than the data need."
        )
    if error:
        raise error
    meaning = (
        "Those parts and the levels of the terms mean nothing, here as there: R-INLA's numbers for them rest on how it "
        "gets round a singular matrix. Add constraints."
    )
    return built, [*_cautions(plans), f"{IMPROPER} {pin} {meaning}"]


def _stand_in(plan: TermPlan, size: float) -> float:
    """Find a diagonal under which the term's flat level has an sd of ``STAND_IN`` times the predictor's ``size``."""
    return float(f"{(abs(plan.reach).sum(axis=1).max() / (STAND_IN * max(size, 1))) ** 2 / len(plan.source.mean):.1g}")


def _held_by_terms(built: Built) -> list[str]:
    """Return R-INLA's names for flat coefficients whose columns the flat directions of the rest can make.

    Any prior on such a coefficient only says how the two share their sum, so nothing else changes with it.
    """
    model, names = built.model, {ours: name for name, ours in built.assembly.fixed.items()}
    of_terms = [flat_moves(model, term) for term in model.terms if has_flat_directions(term)]
    flat, found = np.array([is_flat(prior) for prior in model.beta.priors], dtype=bool), []
    for at in np.flatnonzero(flat) if of_terms else ():
        others, column = flat & (np.arange(len(flat)) != at), model.design[:, at]
        span = Span(side_by_side([fixed_moves(model, others), *of_terms], len(column)))
        if np.linalg.norm(span.residual(column)) < 1e-7 * np.linalg.norm(column):
            flat = others
            found.append(names[built.dataset.terms[at]])
    return found


def _cautions(plans: list[TermPlan]) -> list[str]:
    found = [sentence for plan in plans for sentence in (*plan.cautions, *_absorbed(plan, plans))]
    for plan, source in ((plan, plan.source) for plan in plans):
        if "diagonal" in plan.options and _is_flat(plan) and pull_of_diagonal(source) > 0.3:
            found.append(
                f"A flat level or trend of {source} is held by little but R-INLA's diagonal of {source.diagonal:g}, "
                "since another term or a fixed effect shares it. Fitted values are sound, but those parts mean little."
            )
    return found


def _reads_plainly(plan: TermPlan) -> bool:
    return bool((plan.slope == 1).all()) and all(isinstance(factor.row, np.ndarray) for factor in plan.factors)


def _absorbed(plan: TermPlan, plans: list[TermPlan]) -> Iterator[str]:
    """A product whose one factor has a flat level holds, free of charge, any effect along its other factor."""
    if len(plan.factors) != 2 or not _reads_plainly(plan):
        return
    for flat, other in (plan.factors, plan.factors[::-1]):
        fixed = flat.fixed_field
        if fixed is None or not fixed.flat or fixed.groups.count:
            continue
        mains = [
            str(main.source)
            for main in plans
            if len(main.factors) == 1
            and _reads_plainly(main)
            and len(set(zip(other.row, main.factors[0].row, strict=True))) == len(set(other.row))
        ]
        if mains:
            yield (
                f"{plan.source} absorbs {' and '.join(mains)}: its {flat.structure} does not sum to zero, so it has a "
                "free level wherever that effect has a value. The data then say nothing of that effect, whose "
                "hyperparameters keep their priors. Use generic0 with both sets of constraints (Goicoa et al. 2018)."
            )
