"""The log prior of each parameter, from its reported draws. Power scaling reads these."""

import math
from collections.abc import Mapping

import numpy as np

from mbym_jax.models.model import Model


def log_priors(model: Model, draws: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> dict[str, np.ndarray | None]:
    """Log densities ``shape`` up to constants, or None where they are not known. JAX must be in double precision.

    A parameter that is fixed, or whose prior is flat, is left out.
    """
    flat = {name: array.reshape(math.prod(shape), -1) for name, array in draws.items()}
    found = model.beta.log_prior(flat)
    for term in model.terms:
        of_term = {
            name.removeprefix(term.key("")): values for name, values in flat.items() if name.startswith(term.key(""))
        }
        for group in term.groups:
            found |= {term.key(name): values for name, values in group.log_prior(of_term).items()}
    for vector in model.extra:
        found |= vector.log_prior(flat)
    return {name: density if density is None else np.asarray(density).reshape(shape) for name, density in found.items()}
