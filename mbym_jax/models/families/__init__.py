"""The likelihoods, built in or the user's own, and the choice of one for each outcome."""

from mbym_jax.models.families.base import ResponseLaw
from mbym_jax.models.families.catalogue import (
    FAMILIES,
    INLA_NAMES,
    in_our_names,
    likelihood_of,
    responses_of,
    with_links,
)
from mbym_jax.models.families.family import Family
from mbym_jax.models.families.likelihood import Likelihood

__all__ = [
    "FAMILIES",
    "INLA_NAMES",
    "Family",
    "Likelihood",
    "ResponseLaw",
    "in_our_names",
    "likelihood_of",
    "responses_of",
    "with_links",
]
