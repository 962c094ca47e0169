"""Widen the defensive proposal where the posterior has a tail that warm-up's draws are too few to show.

The PC priors of ``phi`` and ``rho`` are the usual cause. A chain that enters such a tail stays for as many jumps as the
posterior there outweighs the proposal.
"""

import numpy as np

from mbym_jax.sampling.moves.proposal import DEGREES_OF_FREEDOM, GAMMA_SHAPE, Proposal
from mbym_jax.sampling.warmup.search import Cost

# The tails are probed this many of the proposal's scales out. The other hyperparameters stay at their centre, which
# underrates the posterior there, so the proposal must outweigh it by this much, as a logarithm.
REACH, MARGIN = 8.0, 2.0
WIDTHS = np.array([1.0, 1.5, 2.0, 3.0])


def widened(defensive: Proposal, cost: Cost) -> Proposal:
    """With each hyperparameter's scale times the least of ``WIDTHS`` that covers both its tails."""
    centre, cholesky = np.asarray(defensive.centre), np.asarray(defensive.cholesky)
    steps = REACH * np.diag(np.linalg.norm(cholesky, axis=1))
    if not len(steps):
        return defensive
    falls = np.minimum(cost.along(centre, steps), cost.along(centre, -steps)) - cost(centre)
    t = (steps @ np.transpose(defensive.inverse_cholesky))[..., None] / WIDTHS
    own_falls = GAMMA_SHAPE * np.log1p(t**2 / DEGREES_OF_FREEDOM).sum(axis=1) + np.log(WIDTHS)
    too_narrow = own_falls[:, :-1] + MARGIN > falls[:, None]
    widths = WIDTHS[too_narrow.sum(axis=1)]
    return defensive._replace(cholesky=cholesky * widths[:, None], inverse_cholesky=defensive.inverse_cholesky / widths)
