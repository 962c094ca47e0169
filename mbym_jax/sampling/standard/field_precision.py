"""The field's precision given ``theta``, under the Gaussian approximation and with the noise integrated out:

    Q = P (x) S + (I - P) (x) diag(d) + blockdiag(A M_i W_i A')

``S`` and ``d`` are the field's structure and baseline. Arrays of blocks are ``(outcome, outcome, area)``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.field import Field
from mbym_jax.distributions.form import LOG_2PI, Form
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.blocks import inverse_cholesky, times

# Keeps the precision definite on components without data. The moves are exact whatever the precision is.
RIDGE = 1e-8


def prior_blocks(field: Field, dependence: AnyArray) -> AnyArray:
    """``P S_ii + (I - P) d_i``, each area's own block of the prior precision, and a ``RIDGE``."""
    identity = np.eye(len(dependence))
    ridge = RIDGE * (field.product.diagonal.mean() or 1.0)
    blocks = dependence[..., None] * field.product.diagonal + identity[..., None] * ridge
    return blocks + (identity - dependence)[..., None] * field.baseline if field.baseline.any() else blocks


class NoiseMarginal(NamedTuple):
    """What comes of integrating out the noise, whose precision given the field is ``L_i L_i' = I + B W_i B'``.

    Attributes
    ----------
    shrinkage
        ``M_i = I - W_i B' (L_i L_i')^-1 B``, the share of the data's score and curvature that the noise leaves.
    inverse_factor
        ``L_i^-1``, or None without noise.
    log_constant
        The noise's normaliser, and the log Jacobian ``-sum log det L_i`` of its residual. None without noise.
    """

    shrinkage: Array
    inverse_factor: Array | None = None
    log_constant: Array | None = None

    @classmethod
    def of(cls, form: Form, weight: Array) -> "NoiseMarginal":
        """For the approximation's ``weight`` ``(outcome, area)``."""
        identity = np.eye(len(weight))[..., None]
        whole = jnp.broadcast_to(identity, (len(weight), *weight.shape))
        if form.noise_loading is None:
            return cls(whole)
        loading = jnp.broadcast_to(form.noise_loading[..., None], whole.shape)
        inverse, log_det = inverse_cholesky(identity + times(form.noise_loading, (loading * weight).swapaxes(0, 1)))
        whitened = times(inverse, loading)
        shrinkage = whole - weight[:, None] * times(whitened, whitened, True)
        return cls(shrinkage, inverse, log_det - weight.size * LOG_2PI / 2)
