"""NumPyro distributions for effects on a map. They work in any NumPyro model."""

from mbym_jax.distributions.multivariate import IMCAR, PMCAR, MModel, MultivariateBYM
from mbym_jax.distributions.priors import PCPhi
from mbym_jax.distributions.reparam import NonCentred
from mbym_jax.distributions.univariate import BYM, BYM2, ICAR, IID, Generic2, Leroux, ProperCAR

__all__ = [
    "BYM",
    "BYM2",
    "ICAR",
    "IID",
    "IMCAR",
    "PMCAR",
    "Generic2",
    "Leroux",
    "MModel",
    "MultivariateBYM",
    "NonCentred",
    "PCPhi",
    "ProperCAR",
]
