"""A quadratic form whose gradient costs nothing more."""

import jax
from jax import Array

from mbym_jax.linalg.blocks import inner


@jax.custom_vjp
def half_form(x: Array, product: Array) -> Array:
    """``x' M x / 2``, given ``M x``, which is also its gradient."""
    return inner(x, product) / 2


half_form.defvjp(lambda x, product: (half_form(x, product), product), lambda product, slope: (slope * product, None))
