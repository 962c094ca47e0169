"""The level of a field that has no sum-to-zero constraint.

Such a level competes with the intercepts. The data fix their sum, and the prior alone splits it, ever more
loosely as ``alpha`` nears 1. No fixed metric suits that, so the split gets a Gibbs step of its own. The other
moves shift the level with its conditional mean.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from mbym_jax.distributions.field import Field
from mbym_jax.distributions.form import Form, unmix
from mbym_jax.sampling.intercepts import Intercepts


class Levels:
    """Moves that raise intercepts and lower the field by the same amount, which the likelihood cannot see."""

    def __init__(self, field: Field, intercepts: Intercepts) -> None:
        self._row_sums, self._baseline, self._intercepts = field.structure.sum(axis=1), field.baseline, intercepts

    def _precision(self, form: Form) -> Array:
        """The prior precision ``(outcome, outcome)`` of a constant added to each column of ``F``."""
        independence = jnp.eye(len(form.dependence)) - form.dependence
        return form.dependence * self._row_sums.sum() + independence * self._baseline.sum()

    def conditional_mean(self, form: Form, weight: Array, pull: Array) -> Array:
        """The level of ``F`` under the pilot, were the field constant. ``weight`` and ``pull`` are map totals."""
        loading = form.field_loading
        precision = self._precision(form) + (loading * weight) @ loading.T
        return cho_solve((jnp.linalg.cholesky(precision), True), loading @ pull)

    def in_series(self, form: Form, curvature: Array) -> Array:
        """What is left of the data's ``curvature`` in a rise of the outcomes, once a constant field may absorb it."""
        steps, prior = unmix(form.field_loading, jnp.eye(len(curvature))), self._precision(form)
        data = form.field_loading @ curvature @ form.field_loading.T
        return steps.T @ prior @ cho_solve((jnp.linalg.cholesky(prior + data), True), data) @ steps

    def resplit(self, normal: Array, theta: Array, field: Array, form: Form) -> tuple[Array, Array]:
        """Draw the split afresh from ``normal``. The linear predictor and the noise's residual stay as they are."""
        directions, rises, prior_mean, prior_precision = self._intercepts
        if not directions.size:
            return theta, field
        field_steps = unmix(form.field_loading, jnp.asarray(rises))
        independence = jnp.eye(len(field)) - form.dependence
        slope = field_steps.T @ (form.dependence @ (field @ self._row_sums) + independence @ (field @ self._baseline))
        slope -= directions.T @ (prior_precision * (theta[: len(directions)] - prior_mean))
        precision = field_steps.T @ self._precision(form) @ field_steps + self._intercepts.prior_curvature
        root = jnp.linalg.cholesky(precision)
        standard = solve_triangular(root, slope, lower=True) + normal
        step = jnp.nan_to_num(solve_triangular(root.T, standard), posinf=0.0, neginf=0.0)
        return theta.at[: len(directions)].add(directions @ step), field - (field_steps @ step)[:, None]
