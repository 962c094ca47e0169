"""The level of a field that has no sum-to-zero constraint.

Such a level competes with the intercepts. The data fix their sum, and the prior alone splits it, ever more
loosely as ``alpha`` nears 1. No fixed metric suits that, so the split gets a Gibbs step of its own. The other
moves shift the level with its conditional mean.

The prior precision of the field is ``P (x) S + (I - P) (x) diag(d)``. Matrices here are ``(outcome, outcome)``.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from mbym_jax.distributions.field import Field
from mbym_jax.distributions.form import Form, unmix


class Levels:
    """The posterior of ``c`` ``(outcome,)``, a constant that is added to the field in every area."""

    def __init__(self, field: Field) -> None:
        self._row_sums, self._baseline = field.structure.sum(axis=1), field.baseline

    def prior_precision(self, form: Form) -> Array:
        """``K = P 1'S1 + (I - P) 1'd``."""
        independence = jnp.eye(len(form.dependence)) - form.dependence
        return form.dependence * self._row_sums.sum() + independence * self._baseline.sum()

    def prior_gradient(self, form: Form, field: Array) -> Array:
        """``P F S 1 + (I - P) F d``: the gradient by ``c`` of minus the log prior, at ``field`` ``(outcome, area)``."""
        independence = jnp.eye(len(field)) - form.dependence
        return form.dependence @ (field @ self._row_sums) + independence @ (field @ self._baseline)

    def conditional_mean(self, form: Form, weight: Array, score: Array) -> Array:
        """``(K + A W A')^-1 A h``, were the field constant. ``weight`` and ``score`` ``(outcome,)`` are map totals."""
        loading = form.field_loading
        precision = self.prior_precision(form) + (loading * weight) @ loading.T
        return cho_solve((jnp.linalg.cholesky(precision), True), loading @ score)

    def marginal_curvature(self, form: Form, curvature: Array) -> Array:
        """``A^-1 K (K + A H A')^-1 A H``: the data's ``curvature`` ``H`` in the outcomes' level, ``c`` being free."""
        steps, prior = unmix(form.field_loading, jnp.eye(len(curvature))), self.prior_precision(form)
        data = form.field_loading @ curvature @ form.field_loading.T
        return steps.T @ prior @ cho_solve((jnp.linalg.cholesky(prior + data), True), data) @ steps
