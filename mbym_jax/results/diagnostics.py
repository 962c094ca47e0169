"""R-hat, effective sample sizes and Monte Carlo errors (Vehtari et al. 2021), for many quantities at once.

The values are ArviZ's. ArviZ takes one quantity at a time, which costs minutes on a large map.
Draws are ``(quantity, chain, draw)``.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from scipy import fft, special

QUANTILES = {"q025": 0.025, "q50": 0.5, "q975": 0.975}
# Quantities are diagnosed in batches of about this many values, which stay in the processor's cache.
BATCH_VALUES = 100_000


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _sorted(values: np.ndarray, stable: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each row of ``values`` in order, and where each entry lay in the flattened array."""
    places = np.argsort(values, axis=1, stable=stable) + values.shape[1] * np.arange(len(values))[:, None]
    return values.take(places), places


@lru_cache(maxsize=2)
def _score_of_doubled_rank(count: int) -> np.ndarray:
    return special.ndtri((np.arange(2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _scores(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The normal scores of ``_sorted`` values, back in their places. Ties share their mean rank."""
    count, scores = ordered.shape[1], np.empty(ordered.size)
    table, is_new = _score_of_doubled_rank(count), np.ones(ordered.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_new)
    ties = np.diff(starts, append=ordered.size)
    before = np.broadcast_to(np.arange(count), ordered.shape)[is_new]
    scores[places.ravel()] = np.repeat(table[2 * before + ties + 1], ties)
    return np.where(np.isnan(ordered[:, -1:]), np.nan, scores.reshape(ordered.shape))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return _scores(*_sorted(draws.reshape(len(draws), -1))).reshape(draws.shape)


def _r_hat(halves: np.ndarray) -> np.ndarray:
    length = halves.shape[-1]
    within = halves.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt(halves.mean(axis=-1).var(axis=-1, ddof=1) / within + (length - 1) / length)


def _nested_r_hat(halves: np.ndarray, superchains: np.ndarray) -> np.ndarray:
    """The variance between superchains against all the variance within them (Margossian et al. 2024)."""
    chains = np.concatenate(np.split(halves, 2, axis=1), axis=-1)
    groups = [chains[:, superchains == label] for label in np.unique(superchains)]
    between = np.var([group.mean(axis=(1, 2)) for group in groups], axis=0, ddof=1)
    within = [group.mean(axis=2).var(axis=1, ddof=1) + group.var(axis=2, ddof=1).mean(axis=1) for group in groups]
    return np.sqrt(1 + between / np.mean(within, axis=0))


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
    shares = (draws.mean(axis=2).var(axis=1) / draws.var(axis=(1, 2)) for draws in (stretches, folded))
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
def summarise(draws: np.ndarray, superchains: Sequence[int] | None = None) -> pd.DataFrame:
    """``describe``, with each quantity's diagnostics. Those are NaN for a constant.

    With each chain's superchain, within which chains had one start, R-hat is the nested one.
    """
    r_hat_of = _r_hat if superchains is None else partial(_nested_r_hat, superchains=np.asarray(superchains))
    table = describe(draws, QUANTILES | {"low": 0.05, "high": 0.95})
    sd, cuts = table["sd"].to_numpy(), np.column_stack([table.pop("low"), table.pop("high")])
    count = min(math.ceil(draws.size / BATCH_VALUES), len(draws))
    batches = map(partial(_diagnostics, r_hat_of), np.array_split(draws, count), np.array_split(cuts, count))
    of_mean, bulk, tail, r_hat = np.concatenate(list(batches), axis=1)
    checks = {"mcse_mean": sd / np.sqrt(of_mean), "ess_bulk": bulk, "ess_tail": tail, "r_hat": r_hat}
    return table.assign(**{name: np.where(sd > 0, values, np.nan) for name, values in checks.items()})


def _diagnostics(
    r_hat_of: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The ESS of the mean, of the bulk and of the tails beyond ``cuts`` ``(quantity, 2)``, and R-hat."""
    halves = _halves(draws)
    ordered, places = _sorted(halves.reshape(len(halves), -1))
    middle = ordered.shape[1] // 2
    median = ordered[:, middle - 1 : middle + 1].mean(axis=1, keepdims=True)
    # The distances from the median fall and then rise, so a stable sort has only to merge them.
    distances, among_ordered = _sorted(abs(ordered - median), stable=True)
    scores = _scores(ordered, places).reshape(halves.shape)
    folded = _scores(distances, places.take(among_ordered)).reshape(halves.shape)
    # A probability can round to 1 in many draws. If those reach down to a cut, they are the tail beyond it.
    limits = np.where(cuts >= ordered[:, -1:], np.nextafter(ordered[:, -1:], -np.inf), cuts)
    tails = [_ess((halves <= limit[:, None, None]) * 1.0) for limit in limits.T]
    return _ess(halves), _ess(scores), np.minimum(*tails), np.fmax(r_hat_of(scores), r_hat_of(folded))
