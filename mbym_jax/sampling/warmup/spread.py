"""Fit the spread of the hyperparameters to warm-up's draws, for the jump's proposal or the spectral sampler's scale."""

import numpy as np

from mbym_jax.sampling.moves.proposal import DEGREES_OF_FREEDOM, GAMMA_SHAPE, Proposal, covariance_cholesky
from mbym_jax.sampling.warmup.search import Cost

# The tails are probed this many of the proposal's scales out. The other hyperparameters stay at their centre, which
# underrates the posterior there, so the proposal must outweigh it by this much, as a logarithm.
REACH, MARGIN = 8.0, 2.0
WIDTHS = np.array([1.0, 1.5, 2.0, 3.0])


def pooled(drawn: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Put new draws ``(draw, hyperparameter)`` before earlier ones. The oldest, Laplace's, give way as the new grow.

    Laplace's method has a bias that does not shrink with the map, so on a large one it can be many standard deviations
    out. The earlier draws are moved up to within the error of the new ones' mean, and keep their shape.
    """
    count, size = drawn.shape
    gap, (_, whiten) = drawn.mean(axis=0) - earlier.mean(axis=0), covariance_cholesky(earlier)
    distance, allowed = np.linalg.norm(whiten @ gap), np.sqrt(max(20 * size / count, 1))
    kept = earlier[: max(len(earlier) - count // 4, 4 + size)]
    return np.concatenate([drawn, kept + gap * (1 - allowed / max(distance, allowed))])


def refitted_factor(factor: np.ndarray, hypers: np.ndarray) -> np.ndarray:
    """A root of the covariance of ``hypers`` ``(draw, hyperparameter)``, shrunk towards ``factor`` if they are few."""
    count, size = hypers.shape
    standard = np.linalg.solve(factor, (hypers - hypers.mean(axis=0)).T)
    covariance, trust = standard @ standard.T / count, count / (count + 4 * size)
    values, vectors = np.linalg.eigh(trust * covariance + (1 - trust) * np.diag(covariance.diagonal()))
    return factor @ (vectors * values.clip(1e-2, 1e2) ** (count / (count + 20) / 2)) @ vectors.T


def widened(defensive: Proposal, cost: Cost) -> Proposal:
    """Multiply each hyperparameter's scale by the least of ``WIDTHS`` that covers both its tails.

    The posterior can have a tail that warm-up's draws are too few to show, as under the PC priors of ``phi`` and
    ``rho``. A chain that enters it stays for as many jumps as the posterior there outweighs the proposal.
    """
    centre, cholesky = np.asarray(defensive.centre), np.asarray(defensive.cholesky)
    steps = REACH * np.diag(np.linalg.norm(cholesky, axis=1))
    if not len(steps):
        return defensive
    falls = np.minimum(cost.along(centre, steps), cost.along(centre, -steps)) - cost(centre)
    t = (steps @ np.transpose(defensive.inverse_cholesky))[..., None] / WIDTHS
    proposal_falls = GAMMA_SHAPE * np.log1p(t**2 / DEGREES_OF_FREEDOM).sum(axis=1) + np.log(WIDTHS)
    too_narrow = proposal_falls[:, :-1] + MARGIN > falls[:, None]
    widths = WIDTHS[too_narrow.sum(axis=1)]
    return defensive._replace(cholesky=cholesky * widths[:, None], inverse_cholesky=defensive.inverse_cholesky / widths)
