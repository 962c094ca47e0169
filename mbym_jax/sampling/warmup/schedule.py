"""When warm-up refits the moves, and how fast step sizes adapt in between."""

import numpy as np

from mbym_jax.sampling.moves.iteration import LearningRates

# The shares of warm-up after which the tuning is refreshed. The rest settles the step size.
REFRESH_AT = (0.1, 0.3, 0.55, 0.85)


def refresh_points(warmup: int) -> list[int]:
    """The iterations at which the tuning is refreshed."""
    return sorted({int(share * warmup) for share in REFRESH_AT if share * warmup >= 8})


def learning_rates(warmup: int, iterations: np.ndarray) -> LearningRates:
    """``(1 + iterations since the last refresh)^-0.6`` for the step size, 0.1 for the jumps', and 0 after warm-up."""
    points, adapting = np.array([0, *refresh_points(warmup)]), iterations < warmup
    since = iterations - points[np.searchsorted(points, iterations, "right") - 1]
    return LearningRates((since + 1) ** -0.6 * adapting, 0.1 * adapting)
