"""R-hat, effective sample sizes and Monte Carlo errors (Vehtari et al. 2021), for many quantities at once.

The values are ArviZ's. ArviZ takes one quantity at a time, which costs minutes on a large map.
Draws are ``(quantity, chain, draw)``.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import fft, special, stats

QUANTILES = {"q025": 0.025, "q50": 0.5, "q975": 0.975}


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    count = draws[0].size
    doubled_ranks = 2 * stats.rankdata(draws.reshape(len(draws), -1), axis=1)
    table = special.ndtri((np.arange(2 * count + 1) / 2 - 0.375) / (count + 0.25))
    return table[np.nan_to_num(doubled_ranks).astype(int)].reshape(draws.shape)


def _r_hat(halves: np.ndarray) -> np.ndarray:
    length = halves.shape[-1]
    within = halves.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt(halves.mean(axis=-1).var(axis=-1, ddof=1) / within + (length - 1) / length)


def _ess(halves: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate."""
    _, chains, length = halves.shape
    means = halves.mean(axis=-1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means, padded)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - autocovariance) / (autocovariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1

    count = max((length - 1) // 2, 1)
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    last = np.minimum(np.cumprod(pairs > 0, axis=1).sum(axis=1), count - 1)
    total = np.where(np.arange(count) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    final_even, final_pair = (series[np.arange(len(last)), last] for series in (even, pairs))
    time = 2 * total - 1 + np.where((final_even > 0) | (final_pair >= 0), final_even, 0)
    size = chains * length / np.maximum(time, 1 / np.log10(chains * length))
    return np.where(autocovariance[:, 0] > 0, size, np.nan)


@np.errstate(all="ignore")
def ess_of_mean(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for estimating each quantity's mean."""
    return _ess(_halves(draws))


@np.errstate(all="ignore")
def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of each quantity's ranks."""
    return _ess(_normal_scores(_halves(draws)))


@np.errstate(all="ignore")
def slowness(draws: np.ndarray) -> np.ndarray:
    """The share of each quantity's variance that lies between stretches of the chains, in its mean or in its spread.

    It takes no sorting, and is high both where chains disagree and where they move slowly.
    """
    length = max(draws.shape[-1] // 10, 1)
    stretches = draws[..., : draws.shape[-1] // length * length].reshape(len(draws), -1, length)
    folded = abs(stretches - stretches.mean(axis=(1, 2), keepdims=True))
    shares = (own.mean(axis=2).var(axis=1) / own.var(axis=(1, 2)) for own in (stretches, folded))
    return np.nan_to_num(np.fmax(*shares))


@np.errstate(all="ignore")
def describe(draws: np.ndarray, quantiles: Mapping[str, float] = QUANTILES) -> pd.DataFrame:
    """Each quantity's mean, sd and quantiles."""
    flat = draws.reshape(len(draws), -1)
    constant = np.ptp(flat, axis=1) <= 1e-13 * abs(flat).max(axis=1)
    columns = {"mean": flat.mean(axis=1), "sd": np.where(constant, 0.0, flat.std(axis=1, ddof=1))}
    ordered = np.sort(flat, axis=1)  # which is quicker than partitioning at each quantile
    return pd.DataFrame(
        columns | dict(zip(quantiles, np.quantile(ordered, list(quantiles.values()), axis=1), strict=True))
    )


@np.errstate(all="ignore")
def summarise(draws: np.ndarray) -> pd.DataFrame:
    """``describe``, with each quantity's diagnostics. Those are NaN for a constant."""
    table, halves = describe(draws, QUANTILES | {"low": 0.05, "high": 0.95}), _halves(draws)
    sd, scores = table["sd"].to_numpy(), _normal_scores(halves)
    low, high = table.pop("low").to_numpy(), table.pop("high").to_numpy()
    folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    checks = {
        "mcse_mean": sd / np.sqrt(_ess(halves)),
        "ess_bulk": _ess(scores),
        "ess_tail": np.minimum(*(_ess((halves <= cut[:, None, None]) * 1.0) for cut in (low, high))),
        "r_hat": np.maximum(_r_hat(scores), _r_hat(folded)),
    }
    return table.assign(**{name: np.where(sd > 0, values, np.nan) for name, values in checks.items()})
