"""The catalogue of likelihoods."""

from mbym_jax.models.families.base import Family
from mbym_jax.models.families.binomial import Binomial
from mbym_jax.models.families.gaussian import Gaussian
from mbym_jax.models.families.poisson import NegativeBinomial, Poisson

__all__ = ["FAMILIES", "Family"]

FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "gaussian": Gaussian(),
}
