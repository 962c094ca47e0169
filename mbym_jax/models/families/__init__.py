"""The catalogue of likelihoods, and the choice of one for each outcome."""

from mbym_jax.models.families.base import Family
from mbym_jax.models.families.catalogue import FAMILIES, likelihood_of, responses_of
from mbym_jax.models.families.likelihood import Likelihood

__all__ = ["FAMILIES", "Family", "Likelihood", "likelihood_of", "responses_of"]
