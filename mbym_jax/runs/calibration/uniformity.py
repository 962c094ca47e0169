"""A test that ranks are uniform, from simultaneous bands for their ECDF (Sailynoja et al. 2022)."""

import numpy as np
from scipy import signal, stats


def cumulative_counts(ranks: np.ndarray, levels: int) -> np.ndarray:
    """How many ranks are at most 0, 1, ..., ``levels - 2``."""
    return np.bincount(ranks, minlength=levels).cumsum()[:-1]


def _tail_probabilities(simulations: int, levels: int) -> np.ndarray:
    """The smaller tail probability of each cumulative count ``(level, count)``."""
    law = stats.binom(simulations, np.arange(1, levels)[:, None] / levels)
    counts = np.arange(simulations + 1)
    return np.minimum(law.cdf(counts), law.sf(counts - 1))


def _chance_of_leaving(inside: np.ndarray) -> float:
    """The exact chance that uniform ranks leave a band, given as a mask ``(level, count)``.

    Counts in each level are independent Poisson variables, conditioned on their total.
    """
    levels, simulations = len(inside) + 1, inside.shape[1] - 1
    step = stats.poisson.pmf(np.arange(simulations + 1), simulations / levels)
    paths = np.eye(1, simulations + 1)[0]
    for allowed in inside:
        paths = signal.convolve(paths, step)[: simulations + 1] * allowed
    return float(np.clip(1 - paths @ step[::-1] / stats.poisson.pmf(simulations, simulations), 0, 1))


def p_value(ranks: np.ndarray, levels: int) -> float:
    """The chance that uniform ranks stray as far as these do at their most unlikely level."""
    tails = _tail_probabilities(len(ranks), levels)
    worst = tails[np.arange(levels - 1), cumulative_counts(ranks, levels)].min()
    return _chance_of_leaving(tails > worst * (1 + 1e-9))


def band(simulations: int, levels: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest cumulative counts whose ``p_value`` is at least ``alpha``."""
    tails = _tail_probabilities(simulations, levels)
    low, high = np.log(alpha / levels / 4), np.log(alpha)
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if _chance_of_leaving(tails > np.exp(middle)) < alpha else (low, middle)
    inside = tails > np.exp(low)
    return inside.argmax(axis=1), simulations - inside[:, ::-1].argmax(axis=1)
