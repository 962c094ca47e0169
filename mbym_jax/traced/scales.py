"""Find the hyperparameters of a user's model that are scales, at whose vanishing the posterior may have a mode."""

from collections.abc import Callable

import numpy as np
from jax import Array

from mbym_jax.sampling.coordinates import PRIOR_GRID


@np.errstate(all="ignore")
def scales_of(
    sizes: Callable[[np.ndarray], Array], log_prior: Callable[[np.ndarray], float], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each hyperparameter's ``direction`` and ``vanishing``, as in ``Scale``. The first is 0 for the others.

    A scale is the log of an sd, a variance or a precision. So one of the ``sizes`` of the parts is a power of it.
    """
    directions, vanishing, usual = np.zeros(len(start), int), start.copy(), np.log(abs(np.asarray(sizes(start))))
    for at, step in enumerate(np.eye(len(start))):
        rise, fall = (sign * (np.log(abs(np.asarray(sizes(start + sign * step)))) - usual) for sign in (1, -1))
        powers = rise[np.isclose(rise, fall, atol=0.02) & (abs(rise) > 0.4)]
        if len(powers):
            directions[at] = -np.sign(powers[0])
            distances = directions[at] * PRIOR_GRID
            heights = np.nan_to_num([log_prior(start + distance * step) for distance in distances], nan=-np.inf)
            vanishing[at] += distances[np.argmax(heights)]
    return directions, vanishing
