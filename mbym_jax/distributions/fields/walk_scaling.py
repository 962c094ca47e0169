"""The factors by which R-INLA's ``scale.model`` multiplies a random walk's precision."""

import numpy as np

from mbym_jax.errors import notice

# A scaled walk whose typical sd is further than this factor from sigma gets a notice.
SD_RATIO_LIMIT = 3.0


def step_widths(gaps: np.ndarray, order: int) -> list[np.ndarray]:
    """What each round of differences is divided by. The last are also the variances of the undivided differences."""
    return [gaps, (gaps[1:] + gaps[:-1]) / 2][:order]


def cyclic_scale_factor(n: int, order: int) -> float:
    """The variance that every level has under a zero sum, from the circulant's eigenvalues."""
    return float(((2 * np.sin(np.pi * np.arange(1, n) / n)) ** (-2 * order)).sum() / n)


def scale_factor(gaps: np.ndarray, order: int) -> float:
    """A geometric mean of the marginal variances, as in GMRFLib's ``GMRFLib_crw_scale``.

    Each level is weighted by the length that it stands for, in the mean and in the constraints. For even gaps
    that is the plain geometric mean of the diagonal of the pseudo-inverse.
    """
    n = len(gaps) + 1
    lengths = np.concatenate([gaps[:1], (gaps[1:] + gaps[:-1]) / 2, gaps[-1:]])
    variances = _variances(gaps, np.stack([lengths, np.cumsum(lengths)])[:order])
    # R-INLA's weights need not sum to 1, so its first guess at the factor does not cancel.
    guess = lengths.sum() ** order
    factor = guess * np.exp(lengths @ np.log(variances / guess) / (gaps.sum() * n / (n - 1)))

    plain = _variances(gaps, np.stack([np.ones(n), np.append(0, np.cumsum(gaps))])[:order])
    ratio = np.sqrt(np.exp(np.log(plain).mean()) / factor)
    if not 1 / SD_RATIO_LIMIT < ratio < SD_RATIO_LIMIT:
        notice(
            f"RW{order} is scaled as R-INLA scales it. On these values, with gaps from {gaps.min():g} to "
            f"{gaps.max():g}, that makes its typical sd {ratio:.2g} times sigma. Allow for that in sigma's prior, or "
            "bin or transform the values so that they are more even."
        )
    return float(factor)


def _variances(gaps: np.ndarray, constraints: np.ndarray) -> np.ndarray:
    """The walk's marginal variances where ``constraints @ x = 0``, with as many rows as its order.

    The walk that starts at rest is ``K e``, a repeated running sum of independent steps. Adding the line that meets
    the constraints gives ``(I - M A) K e``, for ``M = N (A N)^-1`` and the null space ``N``.
    """
    order, values = len(constraints), np.append(0, np.cumsum(gaps))
    widths = step_widths(gaps, order)
    if order == 1:
        at_rest = values
    else:
        of_slope = np.append(0, np.cumsum(widths[1]))
        with_slope = np.append(0, np.cumsum(gaps * of_slope))[:-1]
        at_rest = np.append(0, np.cumsum(gaps * (2 * with_slope + gaps * of_slope)))

    covariance = constraints
    for width in (*widths[:-1], 1.0):
        covariance = np.cumsum(covariance[:, :0:-1], axis=1)[:, ::-1] * width
    for width in reversed(widths):
        covariance = np.pad(np.cumsum(covariance * width, axis=1), [(0, 0), (1, 0)])

    null = np.stack([np.ones_like(values), values / values[-1]])[:order]
    line = np.linalg.solve(null @ constraints.T, null)
    return at_rest + (line * (covariance @ constraints.T @ line - 2 * covariance)).sum(axis=0)
