"""A change of scale that shortens the long upper tail of a logit.

Under the PC prior, the logit of ``phi`` is nearly flat from about 4 to 12. A trajectory would take dozens of draws to
leave that stretch. With ``t = y - KNEE``, the logit is ``x = y + HALF (t + sqrt(t^2 + 1))``, so its slope in ``y`` goes
from 1 below the knee to ``1 + 2 HALF`` above it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

KNEE, HALF = 2.5, 1.5


def stretched(y: Any, long_tailed: np.ndarray, xp: Any = jnp) -> tuple[Any, Any]:
    """The hyperparameters, with the ``long_tailed`` ones stretched, and the log Jacobian."""
    if not long_tailed.any():
        return y, 0.0
    t = y - KNEE
    root, share = xp.sqrt(t**2 + 1), HALF * long_tailed
    return y + share * (t + root), xp.log1p(share * (1 + t / root)).sum()


def shortened(x: np.ndarray, long_tailed: np.ndarray) -> np.ndarray:
    """The inverse of ``stretched``, for ``(..., hyperparameter)``."""
    above, steep = x - KNEE, 1 + 2 * HALF
    return np.where(long_tailed, KNEE + ((1 + HALF) * above - HALF * np.sqrt(above**2 + steep)) / steep, x)
