"""The modes that the search found, and how the chains went among them."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mbym_jax.results.diagnostics import ess_of_mean


def mode_table(labels: np.ndarray, weights: Sequence[float], hypers: Iterable[tuple[str, np.ndarray]]) -> pd.DataFrame:
    """Each mode's share of the draws, its weight by Laplace's method, and the hyperparameters' medians within it.

    ``labels`` and each of ``hypers`` are ``(chain, draw)``.
    """
    index = pd.RangeIndex(1, len(weights) + 1, name="mode")
    medians = pd.DataFrame({name: draws.ravel() for name, draws in hypers}, range(labels.size))
    shares = pd.DataFrame({"share": [np.mean(labels == mode) for mode in index], "weight": weights}, index)
    return shares.join(medians.groupby(labels.ravel()).median())


def mode_traffic(labels: np.ndarray, weights: Sequence[float]) -> pd.DataFrame:
    """Each mode's share and weight, the times that a chain entered it, and the effective draws behind its share."""
    table = mode_table(labels, weights, ())
    inside = labels == table.index.to_numpy()[:, None, None]
    entries = (inside[..., 1:] & ~inside[..., :-1]).sum(axis=(1, 2))
    return table.assign(entries=entries, ess=np.nan_to_num(ess_of_mean(inside.astype(float))))
