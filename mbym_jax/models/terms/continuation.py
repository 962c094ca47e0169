"""The law of a structure's new levels, given those that were fitted.

The fitted levels keep their law, with its scaling and its constraints, and the same process goes on from them. So the
constraints never bind a new level, and asking for more levels changes nothing that was fitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mbym_jax.distributions.fields.walk_scaling import step_widths
from mbym_jax.errors import InputError

# A walk's new levels are drawn through a dense matrix.
MOST_NEW_STEPS = 3000


class Continuation(NamedTuple):
    """``new = draw(known, noise, rho)``, which is linear in ``known`` and ``noise``.

    Attributes
    ----------
    anchors
        The fitted levels that the new ones depend on. ``known`` is ``(..., anchor)``.
    innovations
        ``noise`` is ``(..., innovation)``: independent along that axis, with the structure's sd.
    draw
        Gives ``(..., new)``. ``rho`` broadcasts against ``(..., 1)``, and is unread where the structure has none.
    """

    anchors: np.ndarray
    innovations: int
    draw: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def independent(count: int) -> Continuation:
    """Levels that owe nothing to the others."""
    return Continuation(np.zeros(0, dtype=int), count, lambda known, noise, rho: noise)


def walk(fitted: np.ndarray, new: np.ndarray, order: int, scale_factor: float) -> Continuation:
    """The walk on all the values has the standard steps ``D x``, so ``D_new x_new = e - D_fitted x_fitted``.

    ``scale_factor`` is that of the fitted values, so a step keeps the variance that was estimated for it.
    """
    unit = np.diff(fitted).mean()
    added = new if order == 1 else _with_steps_between(fitted, new)
    if len(added) > MOST_NEW_STEPS:
        raise InputError(
            f"the table takes it to {len(added):,} new values, and the limit is {MOST_NEW_STEPS:,}. Round the values."
        )
    values = np.sort(np.concatenate([fitted, added]))
    root = sparse.eye_array(len(values), format="csr")
    for width in step_widths(np.diff(values) / unit, order):
        root = sparse.diags_array(1 / width) @ (root[1:] - root[:-1])
    root = sparse.csr_array(sparse.diags_array(np.sqrt(width * scale_factor / unit ** (2 * order - 1))) @ root)

    of_added = np.searchsorted(values, added)
    root = root[np.flatnonzero(abs(root[:, of_added]).sum(axis=1))]
    of_fitted = root[:, np.searchsorted(values, fitted)]
    anchors = np.flatnonzero(abs(of_fitted).sum(axis=0))
    rotation, triangle = np.linalg.qr(root[:, of_added].toarray())
    spread = linalg.solve_triangular(triangle, np.eye(len(added)))[np.searchsorted(added, new)]
    weights = -spread @ (rotation.T @ of_fitted[:, anchors])
    if len(added) > len(new):
        spread = np.asarray(np.linalg.qr(spread.T, mode="r")).T
    return Continuation(anchors, len(new), lambda known, noise, rho: known @ weights.T + noise @ spread.T)


def _with_steps_between(fitted: np.ndarray, new: np.ndarray) -> np.ndarray:
    """``new``, and the even steps that lead out to it from evenly spaced ``fitted`` values.

    One long step of a second-order walk is not the sum of the short ones. With these, the forecast of a period is the
    same whether or not those before it are asked for.
    """
    step = np.diff(fitted).mean()
    if np.ptp(np.diff(fitted)) > 1e-6 * step:
        return new
    filled = [new]
    for end, direction in ((fitted[-1], step), (fitted[0], -step)):
        distance = (new - end) / direction
        whole = np.round(distance[abs(distance - np.round(distance)) < 1e-6])
        filled.append(end + direction * np.setdiff1d(np.arange(1, min(whole.max(initial=0), 1e6)), whole))
    return np.sort(np.concatenate(filled))


def autoregression(fitted: np.ndarray, new: np.ndarray) -> Continuation:
    """Each new level in turn, given the level before it and the fitted one after it. Values are in steps."""
    new = np.where(abs(new - np.round(new)) < 1e-6, np.round(new), new)
    after = np.searchsorted(fitted, new)
    anchors = np.intersect1d(np.concatenate([after - 1, after]), np.arange(len(fitted)))

    def draw(known: np.ndarray, noise: np.ndarray, rho: np.ndarray) -> np.ndarray:
        if (new % 1).any() and (rho < 0).any():
            raise InputError(
                "a new value lies between two of its steps, where a negative rho has no meaning, and rho has negative "
                'draws. Keep to whole steps, or fit with a positive prior such as rho = "beta(1, 1)".'
            )
        drawn = np.empty(noise.shape)

        def neighbour(level: int, value: float) -> tuple[np.ndarray, np.ndarray]:
            if not 0 <= level < len(fitted):
                return np.zeros(1), np.zeros(1)
            return known[..., [np.searchsorted(anchors, level)]], rho ** abs(value - fitted[level])

        for at, (value, level) in enumerate(zip(new, after, strict=True)):
            (left, r), (right, s) = neighbour(level - 1, value), neighbour(level, value)
            if at and after[at - 1] == level:
                left, r = drawn[..., [at - 1]], rho ** (value - new[at - 1])
            total = 1 - (r * s) ** 2
            mean = (r * (1 - s**2) * left + s * (1 - r**2) * right) / total
            drawn[..., [at]] = mean + np.sqrt((1 - r**2) * (1 - s**2) / total) * noise[..., [at]]
        return drawn

    return Continuation(anchors, len(new), draw)


def exchangeable(fitted: int, count: int) -> Continuation:
    """Mean ``s sum(x)`` and covariance ``(1 - rho) (I + s 1 1')``, for the share ``s = rho / (1 + (n - 1) rho)``."""

    def draw(known: np.ndarray, noise: np.ndarray, rho: np.ndarray) -> np.ndarray:
        if (rho < (lowest := -1 / (fitted + count - 1))).any():
            raise InputError(
                f"{fitted + count:,} exchangeable levels cannot have a correlation below {lowest:.3g}, and some draws "
                "of rho are. Fit with the new rows and no response in them, or with a positive prior such as "
                'rho = "beta(1, 1)".'
            )
        share, common = rho / (1 + (fitted - 1) * rho), noise.mean(axis=-1, keepdims=True)
        spread = np.sqrt(1 - rho) * (noise - common + np.sqrt(1 + count * share) * common)
        return share * known.sum(axis=-1, keepdims=True) + spread

    return Continuation(np.arange(fitted), count, draw)
