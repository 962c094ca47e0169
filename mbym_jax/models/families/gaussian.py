"""Measurements."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.models.families.base import Family
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.named import SCALE
from mbym_jax.models.priors.parameters import Values, Vector


class Gaussian(Family):
    """``y ~ Normal(eta, noise^2)``."""

    exposure = "none"
    parameter_names = ("noise",)
    quantity = "mean"
    reference = None

    def parameters(self, priors: PriorBook, outcomes: Sequence[str], spread: float) -> list[Vector]:
        priors.add_presets({"inla": {"noise": "gamma_precision(1, 5e-5)"}})
        given = priors.take("noise", f"pc({3 * spread:.4g}, 0.01)")
        return [Vector("noise", given, SCALE, outcomes, start=spread / 2)]

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        return float(np.sqrt(np.mean(y**2))) or 1.0, float(y.std()) or 1.0

    def log_kernel(self, y: Array, eta: Array, exposure: Array, extra: Values) -> Array:
        return -0.5 * jnp.square((y - eta) / extra["noise"]) - jnp.log(extra["noise"])

    def log_constant(self, y: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return np.full(y.shape, -0.5 * np.log(2 * np.pi))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def variance(self, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> np.ndarray:
        return np.broadcast_to(extra["noise"] ** 2, mean.shape)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> Any:
        return rng.normal(mean, extra["noise"])

    def open_ends(self, lower: np.ndarray, upper: np.ndarray, exposure: np.ndarray) -> tuple[Any, Any]:
        return np.zeros(len(lower), dtype=bool), np.zeros(len(lower), dtype=bool)
