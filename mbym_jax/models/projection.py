"""How the rows of a table read the values of a term."""

from mbym_jax.data.projection import Projection

Read = Projection
