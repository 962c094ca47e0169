"""NumPyro distributions for effects on a map, in time, and in both. They work in any NumPyro model."""

from mbym_jax.distributions.correlated import AR1, Exchangeable
from mbym_jax.distributions.generic import BesagProper, Generic0, Generic1
from mbym_jax.distributions.hyperpriors.correlation_prior import PCCorrelation
from mbym_jax.distributions.hyperpriors.priors import PCPhi
from mbym_jax.distributions.kronecker import Kronecker
from mbym_jax.distributions.multivariate import IMCAR, PMCAR, MModel, MultivariateBYM
from mbym_jax.distributions.reparam import NonCentred
from mbym_jax.distributions.univariate import BYM, BYM2, ICAR, IID, Generic2, Leroux, ProperCAR
from mbym_jax.distributions.walks import RW1, RW2
from mbym_jax.distributions.weighted.matern import Matern

__all__ = [
    "AR1",
    "BYM",
    "BYM2",
    "ICAR",
    "IID",
    "IMCAR",
    "PMCAR",
    "RW1",
    "RW2",
    "BesagProper",
    "Exchangeable",
    "Generic0",
    "Generic1",
    "Generic2",
    "Kronecker",
    "Leroux",
    "MModel",
    "Matern",
    "MultivariateBYM",
    "NonCentred",
    "PCCorrelation",
    "PCPhi",
    "ProperCAR",
]
