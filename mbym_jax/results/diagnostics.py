"""R-hat, effective sample sizes and Monte Carlo errors (Vehtari et al. 2021), for many quantities at once.

The values are ArviZ's. ArviZ takes one quantity at a time, which costs minutes on a large map.
Draws are ``(quantity, chain, draw)``.
"""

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
def summarise(draws: np.ndarray) -> pd.DataFrame:
    """Each quantity's mean, sd and quantiles, with its diagnostics. Those are NaN for a constant."""
    flat = draws.reshape(len(draws), -1)
    halves = _halves(draws)
    scores = _normal_scores(halves)
    low, high, *quantiles = np.quantile(flat, [0.05, 0.95, *QUANTILES.values()], axis=1)
    folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    constant = np.ptp(flat, axis=1) <= 1e-13 * abs(flat).max(axis=1)
    sd = np.where(constant, 0.0, flat.std(axis=1, ddof=1))
    checks = {
        "mcse_mean": sd / np.sqrt(_ess(halves)),
        "ess_bulk": _ess(scores),
        "ess_tail": np.minimum(*(_ess((halves <= cut[:, None, None]) * 1.0) for cut in (low, high))),
        "r_hat": np.maximum(_r_hat(scores), _r_hat(folded)),
    }
    columns = {"mean": flat.mean(axis=1), "sd": sd, **dict(zip(QUANTILES, quantiles, strict=True))}
    return pd.DataFrame(columns | {name: np.where(constant, np.nan, values) for name, values in checks.items()})
