"""A uniformly distributed orthogonal matrix, but for the signs of its rows: reflections along normal vectors.

The first vector gives the first row, and each later one a row in what is left. Their lengths reach nothing.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist

# A length whose density has this much more power varies by a fifth, and keeps away from 0.
LENGTH_POWER = 8


def site_names(size: int) -> list[str]:
    return [f"rotation_{at}" for at in range(size - 1)]


def sample_rotation(size: int) -> Array:
    """The NumPyro statements."""
    vectors = [
        numpyro.sample(
            name, dist.Normal().expand((size - at,)).to_event(1), infer={"start": np.linspace(1, 0.5, size - at)}
        )
        for at, name in enumerate(site_names(size))
    ]
    return rotation_of(vectors, jnp)


def rotation_of(vectors: Sequence[Any], xp: Any = np) -> Any:
    rotation = xp.eye(len(vectors) + 1)
    for at, vector in enumerate(vectors):
        mirror = xp.pad(vector + xp.linalg.norm(vector) * np.eye(len(vector))[0], (at, 0))
        rotation -= 2 * xp.outer(mirror, mirror @ rotation) / (mirror @ mirror)
    return rotation


def vectors_of(rotation: np.ndarray) -> list[np.ndarray]:
    """The unit vectors that give ``rotation``, but for the signs of its rows."""
    vectors = []
    while len(rotation) > 1:
        unit = rotation[0] * (1 if rotation[0, 0] >= 0 else -1)
        mirror = unit + np.eye(len(unit))[0]
        rotation = (rotation - 2 * np.outer(rotation @ mirror, mirror) / (mirror @ mirror))[1:, 1:]
        vectors.append(unit)
    return vectors


def long_vectors(sites: Mapping[str, Any], size: int) -> Any:
    """A log weight on the vectors' lengths alone. Near 0 a small step would turn a vector far."""
    return sum(LENGTH_POWER / 2 * jnp.log(sites[name] @ sites[name]) for name in site_names(size))
