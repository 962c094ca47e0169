"""What a likelihood has to say about itself. The samplers take the derivatives of ``log_kernel`` themselves."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array

from mbym_jax.data.dataset import Exposure
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.parameters import Values, Vector


class Family:
    """A likelihood for a response ``y``, given the linear predictor ``eta`` and an exposure.

    The log density is ``log_kernel + log_constant``. ``extra`` holds the family's own parameters, row by row.
    """

    exposure: ClassVar[Exposure]
    parameter_names: ClassVar[tuple[str, ...]] = ()
    # What ``mean`` is called, and the value that exceedance probabilities refer to (None: the overall mean).
    quantity: ClassVar[str] = "relative risk"
    reference: ClassVar[float | None] = 1.0

    def parameters(self, priors: PriorBook, outcomes: Sequence[str], spread: float) -> list[Vector]:
        """The family's own parameters, one of each for every outcome."""
        return []

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        """The rough size of ``eta``, and of its variation."""
        return 1.0, 1.0

    def log_kernel(self, y: Array, eta: Array, exposure: Array, extra: Values) -> Array:
        raise NotImplementedError

    def log_constant(self, y: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link: the mean response for each unit of exposure."""
        return np.exp(eta)

    def link(self, mean: np.ndarray) -> np.ndarray:
        """The inverse of ``mean``."""
        return np.log(mean)

    def variance(self, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> np.ndarray:
        """The variance of the response, given ``mean``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> Any:
        raise NotImplementedError

    def open_ends(self, lower: np.ndarray, upper: np.ndarray, exposure: np.ndarray) -> tuple[Any, Any]:
        """The rows whose likelihood stays positive as ``eta`` falls without end, and as it rises."""
        return lower == 0, np.zeros(len(lower), dtype=bool)
