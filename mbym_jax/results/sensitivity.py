"""Find the coefficients that their prior decides, and not the data.

The measure is power scaling: raise the prior of the fixed effects to a power, and take the derivatives of each
coefficient's posterior mean and variance at the power 1.
"""

import jax
import numpy as np
from numpyro.distributions import Distribution

from mbym_jax.errors import first_few
from mbym_jax.models.fixed_effects import FixedEffects
from mbym_jax.models.priors.named import is_flat, support_bounds

# A prior is named when it gives this share of a coefficient's precision, or moves its mean by this many sds.
MAX_SHARE = 1 / 3
MAX_SHIFT = 0.5
# A posterior that is piled up against a bound has its mean about 1 sd from it.
MIN_ROOM = 1.5


def power_scaling(effects: FixedEffects, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``share = -t' S E[H] S t / t' S t`` and ``shift = t' S E[g] / sqrt(t' S t)``, for each term ``t' theta``.

    ``S`` is the posterior covariance of ``theta``, and ``g`` and ``H`` the derivatives of its log prior. By Stein's
    lemma these are the derivatives of ``-log Var`` and of the mean, in sds, without the noise of a covariance with
    the log prior itself. JAX must be in double precision.

    Parameters
    ----------
    beta : (draw, term)
    """
    theta, steps = effects.linear_coordinates(beta), effects.columns(np.eye(beta.shape[1]))
    mean, precision = effects.gaussian_prior()
    score = precision * (mean - theta)
    for at in set(range(len(mean))) - set(effects.gaussian):
        term = effects.sampled[at]
        if isinstance(prior := effects.priors[term], Distribution) and not is_flat(prior):
            score[:, at] = jax.vmap(jax.grad(prior.log_prob))(beta[:, term]) * steps[term, at]
    centred = theta - theta.mean(axis=0)
    terms = centred @ steps.T
    reach, variance = centred.T @ terms / len(beta), np.maximum(terms.var(axis=0), 1e-300)
    return -((score @ reach) * terms).mean(axis=0) / variance, score.mean(axis=0) @ reach / np.sqrt(variance)


def decided_by_priors(effects: FixedEffects, terms: tuple[str, ...], beta: np.ndarray) -> list[str]:
    """Sentences on the coefficients that a prior holds or moves. ``beta`` is ``(draw, term)``."""
    share, shift = power_scaling(effects, beta)
    weight = np.maximum(share / MAX_SHARE, abs(shift) / MAX_SHIFT)
    sentences = []
    if (weight > 1).any():
        worst, names = int(np.nanargmax(weight)), [terms[at] for at in np.flatnonzero(weight > 1)]
        sentences.append(
            f"The prior, and not the data alone, decides the coefficient of {first_few(names, 8)}. For "
            f'"{terms[worst]}" it gives {min(max(share[worst], 0), 1):.0%} of the precision, and moves the mean by '
            f"{abs(shift[worst]):.1f} sd or more. If that is not meant, centre and scale the covariates, or set wider "
            "priors under intercept and fixed."
        )
    for term, prior, draws in zip(terms, effects.priors, beta.T, strict=True):
        bounds = support_bounds(prior) if isinstance(prior, Distribution) else ()
        if near := [bound for bound in bounds if abs(draws.mean() - bound) < MIN_ROOM * draws.std()]:
            sentences.append(
                f'The prior decides the coefficient of "{term}", which presses on its bound of {near[0]:g}.'
            )
        elif bounds and np.ptp(bounds) < 4.5 * draws.std():
            sentences.append(f'The prior decides the coefficient of "{term}", which fills the range that it allows.')
    return sentences
