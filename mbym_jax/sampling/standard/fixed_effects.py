"""Standard coordinates for the fixed effects."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mbym_jax.distributions.form import Form
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.blocks import inverse_cholesky
from mbym_jax.sampling.target.density import Target


class FixedScale(NamedTuple):
    """``fixed effects = centre + axes z``, and ``z = to_axes (fixed effects - centre)``.

    Warm-up fits the axes of all but the intercepts, whose spread varies too much with the hyperparameters. Each frame
    adds those.

    Attributes
    ----------
    axes, to_axes : (fixed effect, axis), (axis, fixed effect)
    inflation
        The intercepts' standard deviation in warm-up's draws, over that which frames work out. On a large map they
        are far apart, and each direction has its own.
    """

    axes: AnyArray
    to_axes: AnyArray
    inflation: AnyArray

    def with_intercepts(self, target: Target, form: Form, curvature: Array) -> tuple["FixedScale", AnyArray]:
        """Add the axes ``D L'^-1``, for ``L L' = (R' H R + prior precision) / inflation^2``. Also gives ``-log det L``.

        ``D`` and ``R`` are the intercepts' directions and rises.

        Parameters
        ----------
        curvature : (outcome, outcome)
            ``H``, the data's curvature in a rise of whole outcomes, with the noise integrated out.
        """
        intercepts, levels = target.intercepts, target.levels
        directions, rises = intercepts.directions, intercepts.rises
        if not directions.size:
            return self._replace(inflation=jnp.ones(())), 0.0
        precision = rises.T @ (levels.marginal_curvature(form, curvature) if levels else curvature) @ rises
        precision = (precision + intercepts.prior_curvature) / jnp.outer(self.inflation, self.inflation)
        inverse, log_det = inverse_cholesky(precision[..., None])
        to_own = inverse[..., 0] @ precision @ (directions.T - directions.T @ self.axes @ self.to_axes)
        axes, to_axes = jnp.hstack([self.axes, directions @ inverse[..., 0].T]), jnp.vstack([self.to_axes, to_own])
        return FixedScale(axes, to_axes, jnp.ones(())), log_det
