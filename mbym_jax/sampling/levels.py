"""The level of a field that has no sum-to-zero constraint.

Such a level competes with the intercepts. The data fix their sum, and the prior alone splits it, ever more
loosely as ``alpha`` nears 1. No fixed metric suits that, so the split gets a Gibbs step of its own. The other
moves shift the level with its conditional mean, and frames scale the intercepts by their spread.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from numpyro.distributions import Normal
from scipy import linalg

from mbym_jax.distributions.form import Form, unmix
from mbym_jax.models.model import Model
from mbym_jax.models.priors import is_flat, support_bounds


class Levels:
    """Moves that raise intercepts and lower the field by the same amount, which the likelihood cannot see.

    Attributes
    ----------
    directions : (fixed effect, move)
        The moves' orthonormal steps in ``theta``.
    """

    def __init__(self, model: Model, size: int) -> None:
        field = model.field
        self._row_sums, self._baseline = field.structure.sum(axis=1), field.baseline

        # Only coefficients with a normal or flat prior take part, so that the conditional is Gaussian.
        terms, priors = model.beta.sampled, model.beta.priors
        usable = [
            at
            for at, term in enumerate(terms)
            if type(priors[term]) is Normal or (is_flat(priors[term]) and support_bounds(priors[term])[0] == -np.inf)
        ]
        chosen = [terms[at] for at in usable]
        units = model.beta.units[chosen]
        self._prior_mean, self._prior_precision = np.zeros(size), np.zeros(size)
        for at, term, unit in zip(usable, chosen, units, strict=True):
            if isinstance(prior := priors[term], Normal):
                self._prior_mean[at], self._prior_precision[at] = prior.loc * unit, (prior.scale * unit) ** -2.0

        outcomes = model.shape[0]
        joint = np.column_stack([model.design[:, chosen] / units, -np.eye(outcomes)[model.row_outcome]])
        unseen = linalg.null_space(np.linalg.qr(joint, mode="r"), rcond=1e-12)
        orthonormal, triangle = np.linalg.qr(unseen[:-outcomes])
        self._theta_steps = np.zeros((unseen.shape[1], size))
        self._theta_steps[:, usable] = orthonormal.T
        self._effect_steps = unseen[-outcomes:] @ np.linalg.inv(triangle)
        self.directions = self._theta_steps[:, : len(terms)].T

    def _precision(self, form: Form) -> Array:
        """The prior precision ``(outcome, outcome)`` of a constant added to each column of ``F``."""
        independence = jnp.eye(len(form.dependence)) - form.dependence
        return form.dependence * self._row_sums.sum() + independence * self._baseline.sum()

    def conditional_mean(self, form: Form, weight: Array, pull: Array) -> Array:
        """The level of ``F`` under the pilot, were the field constant. ``weight`` and ``pull`` are map totals."""
        loading = form.field_loading
        precision = self._precision(form) + (loading * weight) @ loading.T
        return cho_solve((jnp.linalg.cholesky(precision), True), loading @ pull)

    def marginal_precision(self, form: Form, weight: Array) -> Array:
        """Of the intercepts along ``directions``, were the field constant. ``weight`` holds map totals."""
        field_steps, prior = unmix(form.field_loading, jnp.asarray(self._effect_steps)), self._precision(form)
        data = (form.field_loading * weight) @ form.field_loading.T
        in_series = prior @ cho_solve((jnp.linalg.cholesky(prior + data), True), data)
        return field_steps.T @ in_series @ field_steps + (self._theta_steps * self._prior_precision) @ self._theta_steps.T

    def resplit(self, normal: Array, theta: Array, field: Array, form: Form) -> tuple[Array, Array]:
        """Draw the split afresh from ``normal``. The linear predictor and the noise's residual stay as they are."""
        if not len(self._theta_steps):
            return theta, field
        field_steps = unmix(form.field_loading, jnp.asarray(self._effect_steps))
        independence = jnp.eye(len(field)) - form.dependence
        slope = field_steps.T @ (form.dependence @ (field @ self._row_sums) + independence @ (field @ self._baseline))
        slope -= self._theta_steps @ (self._prior_precision * (theta - self._prior_mean))
        precision = field_steps.T @ self._precision(form) @ field_steps
        root = jnp.linalg.cholesky(precision + (self._theta_steps * self._prior_precision) @ self._theta_steps.T)
        standard = solve_triangular(root, slope, lower=True) + normal
        step = jnp.nan_to_num(solve_triangular(root.T, standard), posinf=0.0, neginf=0.0)
        return theta + step @ self._theta_steps, field - (field_steps @ step)[:, None]
