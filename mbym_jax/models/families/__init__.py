"""The catalogue of likelihoods, and the choice of one for each outcome."""

from mbym_jax.models.families.base import Family
from mbym_jax.models.families.catalogue import FAMILIES, INLA_NAMES, in_our_names, likelihood_of, responses_of
from mbym_jax.models.families.likelihood import Likelihood

__all__ = ["FAMILIES", "INLA_NAMES", "Family", "Likelihood", "in_our_names", "likelihood_of", "responses_of"]
