"""R-INLA's marginal likelihood beside ours, on one footing. It enters no verdict."""

from typing import NamedTuple

from mbym_jax.errors import unnoticed
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.models.priors.named import is_flat
from mbym_jax.models.priors.parameters import Reweighted
from mbym_jax.results.evidence.estimate import integral_of_posterior
from mbym_jax.results.result import Result

# The importance weights, and the most gradients for each. They are few, so that a check is hardly slower for them.
DRAWS, MOST_GRADIENTS = 500, 100
# With more values than this in all effects, so few gradients would seldom give a reliable estimate.
MOST_VALUES = 10_000


class Evidence(NamedTuple):
    """Logs of the marginal likelihood.

    Attributes
    ----------
    reported, inla
        R-INLA's two estimates, by integration and by a Gaussian in the hyperparameters: as it gives them, and with
        the ``constants``.
    constants
        What R-INLA leaves out, by the part of the model.
    improper
        The parts whose priors do not integrate to 1. Both sides take them as R-INLA does.
    """

    mcmc: float
    mcse: float
    reported: tuple[float, float]
    inla: tuple[float, float]
    constants: dict[str, float]
    improper: list[str]


def compare_evidence(fit: Result, translation: Translation) -> Evidence | str:
    """Estimate ours for a fit of the ``translation`` whose R-INLA result has one, or say why they are not compared."""
    omitted = translation.omitted
    if translation.improper:
        return "the posterior is improper"
    if omitted is None:
        return "R-INLA's constants are not known"
    if omitted.unknown:
        return omitted.unknown
    if fit.model.levels > MOST_VALUES:
        return f"with over {MOST_VALUES:,} values in its effects, estimating it would take too long"
    try:
        with unnoticed():
            ours = integral_of_posterior(fit, DRAWS, MOST_GRADIENTS, fit.settings.sampler.seed)
    except Exception as error:  # whatever went wrong here, no verdict needs it
        return f"MCMC's could not be estimated ({str(error).rstrip('.')})"
    if not ours.reliable:
        return f"MCMC's estimate is unreliable, with an effective {ours.ess:.0f} of {DRAWS} importance weights"
    total = sum(amount for _, amount in omitted.amounts)
    by_integration, by_gaussian = translation.saved.marginal_likelihood.tolist()
    reported, inla = (by_integration, by_gaussian), (by_integration + total, by_gaussian + total)
    return Evidence(ours.log, ours.mcse, reported, inla, dict(omitted.amounts), _improper_parts(fit, translation))


def _improper_parts(fit: Result, translation: Translation) -> list[str]:
    model = fit.model
    priors = dict(zip(fit.dataset.terms, model.beta.priors, strict=True))
    parts = [name for name, label in translation.fixed.items() if is_flat(priors[label])]
    for term in model.terms:
        is_reweighted = any(isinstance(group, Reweighted) for group in term.groups)
        if is_reweighted or not term.has_draws:
            parts += [f"f({effect.name})" for effect in translation.effects if effect.variable == term.name][:1]
    return parts + model.flat_scales
