"""The models that have no marginal likelihood, and those whose marginal likelihood cannot be estimated."""

from collections.abc import Iterator

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, counted, first_few
from mbym_jax.models.directions import called
from mbym_jax.models.model import Model
from mbym_jax.models.priors.covariance import Covariance
from mbym_jax.models.priors.named import is_flat
from mbym_jax.models.priors.parameters import Reweighted
from mbym_jax.models.terms.term import Term


def check_proper_priors(model: Model, dataset: Dataset) -> None:
    """Refuse a prior that does not integrate to 1. Its arbitrary constant would be a factor of the result."""
    faults = [*_of_fixed_effects(model, dataset)]
    faults += [fault for term in model.terms for fault in _of_term(term, called(term, dataset))]
    faults += [_flat(name) for group in model.extra for name in group.improper]
    if faults:
        raise InputError(
            f"a marginal likelihood needs proper priors. {' '.join(faults)} Then fit again. To compare this fit as it "
            "is, use criteria()."
        )


def check_identified(model: Model, dataset: Dataset) -> None:
    """Refuse hyperparameters that the draws do not show, since the proposal could then miss most of the posterior."""
    for term in model.terms:
        if not term.suits_jumps:
            raise InputError(
                f"the marginal likelihood cannot be estimated with the free loadings of {called(term, dataset)}, "
                'which can rotate and swap places unseen. Fit with loadings = "eigen", or compare by criteria().'
            )


def _flat(name: str) -> str:
    return f"The prior of {name} is flat: give it a proper one."


def _of_fixed_effects(model: Model, dataset: Dataset) -> Iterator[str]:
    flat = [name for name, prior in zip(dataset.terms, model.beta.priors, strict=True) if is_flat(prior)]
    if "Intercept" in flat:
        yield 'The prior of the intercept is flat: set one such as intercept = "normal(0, 10)".'
    if others := [name for name in flat if name != "Intercept"]:
        yield f'The prior of {first_few(others)} is flat: set one such as fixed = "normal(0, 10)".'


def _of_term(term: Term, title: str) -> Iterator[str]:
    if term.field.is_stand_in:
        yield f"Nothing shows that the R code of {title} integrates to 1: write it as an mb.Structure."
        return
    for group in term.groups:
        if isinstance(group, Reweighted):
            yield f"With rankdef or determinant, the density of {title} does not integrate to 1: leave that out."
        elif isinstance(group, Covariance) and "covariance" in group.improper:
            name = term.key("covariance")
            yield f"INLAMSM's prior of {name} does not integrate to 1: use wishart_precision or lkj."
        else:
            yield from (_flat(term.key(name)) for name in group.improper)
    if any(factor.is_reweighted for factor in (term.structure, term.second) if factor is not None):
        yield f"With rankdef, determinant or normalised, the density of {title} may not integrate to 1: leave that out."
    if term.centre is not None and term.field.dimension < term.field.n:
        yield f"With a centre beside its constraints, the density of {title} may not integrate to 1: leave one out."
    if term.diagonal:
        yield f"With diagonal, the density of {title} does not integrate to 1: leave that out."
    if term.structure.corrected_by:
        yield f'With constraint = "joint", the density of {title} does not integrate to 1: leave that out.'
    for field in (term.field, term.second_field):
        if field is not None and field.flat:
            yield f"The prior of {title} has {counted(field.flat, 'flat direction')}: use {field.proper_options}."
