"""What the samplers need of a model, whether it comes from a formula or from a user's NumPyro function."""

import threading
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.data.projection import Projection
from mbym_jax.models.observations import Observations, Rows
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.projected_term import ProjectedTerm

# NumPyro keeps one stack of handlers for all threads. Hold this lock while running a model's statements.
HANDLERS = threading.RLock()


class LatentGaussian:
    """Rows whose linear predictor is ``X beta + offset + the terms' effects``.

    The predictors and their ``derivatives`` only shape the standard coordinates. The posterior is made of the
    statements, the terms' Gaussian densities and ``log_likelihood``, which need not go through the predictors.

    Attributes
    ----------
    size, spans
        The length of the model's effect, which holds the terms' values end to end, and each term's place in it.
    levels
        The number of those values. The effect may hold more after them.
    rows, design, row_outcome
        The rows of the table that enter the likelihood, with their covariates and their outcomes.
    fixed_columns, normal_coefficients
        The ``design`` of the coefficients that are sampled, and the places of those that have normal priors.
    spread
        The rough size of the linear predictor, and of its variation.
    step_unit
        A Newton step moves a predictor by about this much at most.
    has_extra
        Whether hyperparameters change the ``derivatives``, as a family's own do.
    is_linear
        False if hyperparameters shift the predictors, so that the fixed effects have to follow them.
    """

    terms: Sequence[ProjectedTerm]
    rows: np.ndarray
    design: np.ndarray
    row_outcome: np.ndarray
    fixed_columns: np.ndarray
    normal_coefficients: Sequence[int] | np.ndarray
    spread: tuple[float, float]
    step_unit: float
    has_extra: bool
    is_linear = True

    def lay_out_terms(self) -> None:
        """Set the ``spans`` and the ``size``, once there are ``terms``."""
        ends = np.cumsum([0, *(term.size for term in self.terms)]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.levels: int = ends[-1]
        self.size = self.levels

    def parameters(self) -> Values:
        """The NumPyro statements for fixed effects and hyperparameters."""
        return self.fixed_effects() | self.hyperparameters()

    def fixed_effects(self) -> Values:
        """The statements that give ``beta``."""
        raise NotImplementedError

    def hyperparameters(self) -> Values:
        """``parameters``, without the fixed effects."""
        raise NotImplementedError

    def relabelled(self, sites: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """New draws of some unconstrained ``sites``, which give the same effect and are an easier place to sample."""
        return {}

    def log_easing(self, sites: Mapping[str, Array]) -> Array | float:
        """What a sampler may add to its log density, since it bears only on variables that reach nothing."""
        return 0.0

    def log_normaliser(self, values: Values) -> Array | float:
        """The log density of the terms' fields and noises at zero, less a constant."""
        raise NotImplementedError

    def extra_values(self, values: Mapping[str, Any]) -> Values:
        """What the predictors and the likelihood take from the hyperparameters."""
        raise NotImplementedError

    def features(self, extra: Values) -> list[Array]:
        """Functions of the ``extra_values`` that the conditional mean of the terms is nearly linear in."""
        raise NotImplementedError

    def joined(self, effects: Sequence[Array], parts: Sequence[Array]) -> Array:
        """The model's effect, from each term's effect and from the fields and noises that those were made of."""
        return jnp.concatenate([jnp.zeros(0), *effects])

    def reads(self, rows: np.ndarray) -> tuple[Projection, ...]:
        """Return each term's projection on these rows of the table."""
        return jax.device_put(tuple(term.projection.of_rows(rows).for_jax() for term in self.terms))

    def loadings(self, values: Values) -> list[Array | None]:
        """Those of each term ``(level,)``."""
        return [None if term.loading_levels is None else term.all_loadings(values) for term in self.terms]

    def fixed_parts(self, values: Values, observations: Observations) -> list[Array]:
        """``X beta + offset``, for each block of rows."""
        return [rows.fixed_part(values["beta"]) for rows in observations]

    def predictors(self, values: Values, effect: Array, observations: Observations) -> tuple[Array, ...]:
        """The linear predictor of each block of rows."""
        effects, loadings = [effect[span] for span in self.spans], self.loadings(values)
        blocks = zip(observations, self.fixed_parts(values, observations), strict=True)
        return tuple(rows.predictor(fixed_part, effects, loadings) for rows, fixed_part in blocks)

    def derivatives(self, rows: Rows, eta: Array, extra: Values) -> tuple[Array, Array]:
        """The first and the second derivative of each row's log likelihood by its predictor."""
        raise NotImplementedError

    def log_likelihood(self, values: Values, effect: Array, observations: Observations) -> Array:
        """The total log likelihood, with any ``log_corrections``."""
        raise NotImplementedError

    def log_corrections(self, values: Values, effect: Array) -> list[Array]:
        """What some terms add to the log density of their distributions."""
        return []
