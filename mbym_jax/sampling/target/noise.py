"""The noise ``V`` as a function of its standardised residual, given the field."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.form import mix
from mbym_jax.linalg.portable_blocks import BlockCholesky


def colour_noise(loading: Array, weight: Array, score: Array, residual: Array) -> tuple[Array, Array]:
    """``V_i = L_i'^-1 (L_i^-1 B g_i + r_i)`` with ``L_i L_i' = I + B W_i B'``, and ``log |dV / dr|``.

    Under the Gaussian approximation ``r`` is standard normal. Where counts are large this is the centred form, and
    where they are small it is the non-centred one.

    Parameters
    ----------
    loading : (outcome, outcome)
        ``B``, upper triangular.
    weight, score, residual : (outcome, area)
        ``W``, the approximation's score ``g`` at ``V = 0``, and ``r``.
    """
    rows, columns = np.tril_indices(len(weight))
    triangle = jnp.unstack(mix((loading[rows] * loading[columns]).T, weight))
    factor = BlockCholesky.of_identity_plus(triangle, len(weight))
    centre = factor.solve(jnp.unstack(mix(loading.T, score)))
    noise = factor.solve_transposed([mean + own for mean, own in zip(centre, jnp.unstack(residual), strict=True)])
    return jnp.stack(noise), factor.log_det_inverse()
