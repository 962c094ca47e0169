"""A Gibbs step for how an unconstrained field and the intercepts split the level of each outcome."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from mbym_jax.distributions.form import Form, unmix
from mbym_jax.sampling.target.density import Position, Target


def redraw_levels(target: Target, form: Form, position: Position, normal: Array) -> Position:
    """``beta += D s`` and ``F_i -= A'^-1 R s``, for a draw of ``s`` from its full conditional.

    ``D`` and ``R`` are the intercepts' directions and rises. The linear predictor and the noise's residual stay as they
    are, so the conditional comes from the priors of ``F`` and ``beta`` alone, and is Gaussian.

    Parameters
    ----------
    normal : (direction,)
        Standard normal draws.
    """
    levels, intercepts = target.levels, target.intercepts
    directions, fixed = intercepts.directions, slice(target.coordinates.fixed)
    if levels is None or not directions.size:
        return position
    field_steps = unmix(form.field_loading, jnp.asarray(intercepts.rises))
    score = field_steps.T @ levels.prior_gradient(form, position.field)
    score -= directions.T @ (intercepts.prior_precision * (position.theta[fixed] - intercepts.prior_mean))
    precision = field_steps.T @ levels.prior_precision(form) @ field_steps + intercepts.prior_curvature
    cholesky = jnp.linalg.cholesky(precision)
    standard = solve_triangular(cholesky, score, lower=True) + normal
    step = jnp.nan_to_num(solve_triangular(cholesky.T, standard), posinf=0.0, neginf=0.0)
    theta = position.theta.at[fixed].add(directions @ step)
    return position._replace(theta=theta, field=position.field - (field_steps @ step)[:, None])
