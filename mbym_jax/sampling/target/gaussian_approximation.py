"""A second-order expansion of the log likelihood, as in iteratively reweighted least squares.

It only shapes changes of variables, so any point of expansion gives the exact posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations, Rows
from mbym_jax.models.priors.parameters import Values


def derivatives(model: Model, rows: Rows, eta: Array, extra: Values) -> tuple[Array, Array]:
    """Each row's score by ``eta``, and its weight: minus the second derivative, or 0 where that is negative."""
    of_family = {name: extra[name] for name in model.family.parameter_names}
    score_at = jax.grad(lambda eta: rows.log_likelihood(model.family, eta, of_family).sum())
    score, second_derivative = jax.jvp(score_at, (eta,), (jnp.ones_like(eta),))
    return score, jnp.maximum(-second_derivative, 0.0)


class Quadratic(NamedTuple):
    """``log p(y | beta, Z) ~ h Z - W Z^2 / 2`` in each cell, with the score ``h = W y* - W x'beta`` at ``Z = 0``.

    Each array is summed over the rows of the table that lie in a cell.

    Attributes
    ----------
    weight : (outcome, area)
        ``W``, minus the second derivative by the linear predictor ``eta``.
    weighted_response : (outcome, area)
        ``W y*``, for the working response ``y* = eta + (first derivative) / W``.
    weighted_design : (term, outcome, area)
        ``W x``.
    """

    weight: Array
    weighted_response: Array
    weighted_design: Array

    def over_map(self) -> "Quadratic":
        """The sums over areas, which are the quadratic in an effect that is the same everywhere."""
        return Quadratic._make(part.sum(axis=-1) for part in self)


class GaussianApproximation(NamedTuple):
    """The data, and each row's linear predictor at the point of expansion.

    Attributes
    ----------
    quadratic
        None if the family has parameters, which the expansion then has to follow.
    """

    observations: Observations
    predictors: tuple[Array, ...]
    quadratic: Quadratic | None

    @classmethod
    def at(cls, model: Model, observations: Observations, beta: Array, effect: Array) -> "GaussianApproximation":
        """Expand at ``eta = X beta + Z``, for ``beta`` ``(term,)`` and ``effect`` ``(outcome, area)``."""
        bare = cls(observations, tuple(rows.predictor(beta, effect) for rows in observations), None)
        return bare if model.extra else bare._replace(quadratic=bare._expanded(model, {}))

    def given(self, model: Model, values: Values) -> Quadratic:
        """The quadratic at these values of the family's parameters."""
        return self.quadratic or self._expanded(model, model.extra_values(values))

    def _expanded(self, model: Model, extra: Values) -> Quadratic:
        outcomes, areas = model.shape
        parts = []
        for rows, eta in zip(self.observations, self.predictors, strict=True):
            score, weight = derivatives(model, rows, eta, extra)
            working = eta if rows.offset is None else eta - rows.offset
            by_row = Quadratic(weight, score + weight * working, weight * rows.design)
            parts.append([rows.to_cells(term, outcomes * areas) for term in by_row])
        totals = (sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
        return Quadratic._make(total.reshape(*total.shape[:-1], outcomes, areas) for total in totals)
