"""The arithmetic of totals: whether some rows add up the others of their group, and whether chance would do."""

from typing import NamedTuple

import numpy as np

# Minus the log of the chance that counts agree by accident.
CERTAIN, LIKELY = 12.0, 2.5


class Amounts(NamedTuple):
    """Each row's response, as a range that is unbounded if it is missing, and its exposure.

    Attributes
    ----------
    exposure, rounding : (row,)
        NaN where there is no exposure, and how far rounding may have moved it.
    """

    lower: np.ndarray
    upper: np.ndarray
    exposure: np.ndarray
    rounding: np.ndarray


def amounts_of(lower: np.ndarray, upper: np.ndarray, exposure: np.ndarray) -> Amounts:
    """The exposure is taken to be rounded to the last decimal that it shows, unless that is a whole number."""
    exposure = np.where(np.isfinite(exposure), exposure, np.nan)
    known = exposure[~np.isnan(exposure)]
    digits = next((at for at in range(7) if np.allclose(known, known.round(at), rtol=1e-12, atol=0)), 6)
    half = 0.5 * 10.0**-digits
    rounding = np.minimum(half, 0.02 * abs(exposure)) if digits == 0 else np.full(len(exposure), half)
    unknown = ~np.isfinite(lower) | ~np.isfinite(upper)
    return Amounts(
        np.where(unknown, 0, lower), np.where(unknown, np.inf, upper), exposure, rounding + 1e-6 * abs(exposure)
    )


class Sums(NamedTuple):
    """Supposed totals beside their parts, in each group that has both.

    Attributes
    ----------
    rows : (row,)
        The supposed totals that have parts.
    group : (row,)
        Each row's position among the groups that have both, or -1.
    parts
        How many parts a total has.
    equal, close, covers
        Whether the response is the parts' sum, is within rounding or a few per cent of it, and is at least that.
    exposed
        Whether the exposure is the parts' sum.
    evidence
        Minus the log of the chance that two such Poisson counts are equal.
    excess
        The cases that a total has for certain beyond those of its parts.
    """

    rows: np.ndarray
    group: np.ndarray
    parts: np.ndarray
    equal: np.ndarray
    close: np.ndarray
    covers: np.ndarray
    exposed: np.ndarray
    evidence: np.ndarray
    excess: np.ndarray

    def mostly(self, holds: np.ndarray, among: np.ndarray | None = None) -> bool:
        """Whether something holds in nine of ten groups. Groups without cases say nothing, and do not count."""
        telling = (self.evidence > 0) | ~self.equal if among is None else among
        return bool(telling.any() and holds[telling].mean() >= 0.9)

    def weight(self, among: np.ndarray | bool = True) -> float:
        """The evidence of the groups whose totals have several parts and equal their sum."""
        return float(self.evidence[self.equal & (self.parts > 1) & among].sum())


def compare(amounts: Amounts, group: np.ndarray, total: np.ndarray, part: np.ndarray) -> Sums:
    """The rows of the mask ``total`` against those of ``part``, within each ``group``."""
    size = group.max() + 1
    totals, parts = (np.bincount(group[rows], minlength=size) for rows in (total, part))
    both = (totals > 0) & (parts > 0)

    def sums(rows: np.ndarray) -> Amounts:
        return Amounts(*(np.bincount(group[rows], values[rows], minlength=size)[both] for values in amounts))

    whole, rest = sums(total), sums(part)
    gap = np.maximum(whole.lower - rest.upper, rest.lower - whole.upper).clip(0)
    equal = gap <= 1e-9 * abs(whole.lower)
    close = gap <= np.maximum(0.03 * whole.lower, np.minimum(0.2 * whole.lower, 5))
    spread = np.sqrt(1 + 2 * np.pi * abs(whole.lower + rest.lower))
    width = 1 + (whole.upper - whole.lower) + (rest.upper - rest.lower)
    return Sums(
        rows=total & both[group],
        group=np.where(both, np.cumsum(both) - 1, -1)[group],
        parts=parts[both] / totals[both],
        equal=equal,
        close=close,
        covers=close | (whole.upper >= rest.lower),
        exposed=abs(whole.exposure - rest.exposure) <= whole.rounding + rest.rounding,
        evidence=np.log(np.maximum(spread / width, 1)),
        excess=(whole.lower - rest.upper).clip(0),
    )
