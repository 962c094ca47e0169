"""The catalogue of structures."""

from mbym_jax.data.term_rows import Signature
from mbym_jax.models.terms.autoregressive import Car, LerouxCar, ProperBesag
from mbym_jax.models.terms.base import Latent
from mbym_jax.models.terms.besag import Bym, Bym2, Icar, Iid, IidLevels
from mbym_jax.models.terms.declared import Custom
from mbym_jax.models.terms.generic2 import Generic
from mbym_jax.models.terms.given_matrix import GivenDependence, GivenPrecision
from mbym_jax.models.terms.in_r.rgeneric import Rgeneric
from mbym_jax.models.terms.mbym import Mbym
from mbym_jax.models.terms.mcar import Imcar, Pmcar
from mbym_jax.models.terms.mmodel import Mmodel
from mbym_jax.models.terms.pspline import Pspline
from mbym_jax.models.terms.summed.correlated import CorrelatedIid
from mbym_jax.models.terms.summed.given import BothParts, SpatialLag, WeightedSum
from mbym_jax.models.terms.summed.series import Autoregression, Seasonal
from mbym_jax.models.terms.summed.spde import MaternOnMesh, Spde
from mbym_jax.models.terms.temporal import Ar1, Equicorrelated, Rw1, Rw2

# What ``latent`` may be.
LATENTS: dict[str, type[Latent]] = {
    "iid": Iid,
    "icar": Icar,
    "bym": Bym,
    "bym2": Bym2,
    "generic2": Generic,
    "car": Car,
    "leroux": LerouxCar,
    "mbym": Mbym,
    "imcar": Imcar,
    "pmcar": Pmcar,
    "mmodel": Mmodel,
}
# What a formula may hold.
STRUCTURES: dict[str, type[Latent]] = {
    **LATENTS,
    "iid": IidLevels,
    "rw1": Rw1,
    "rw2": Rw2,
    "ar1": Ar1,
    "pspline": Pspline,
    "exchangeable": Equicorrelated,
    "besagproper": ProperBesag,
    "generic0": GivenPrecision,
    "generic1": GivenDependence,
    "generic3": WeightedSum,
    "ar": Autoregression,
    "seasonal": Seasonal,
    "iidkd": CorrelatedIid,
    "slm": SpatialLag,
    "matern": MaternOnMesh,
    "spde2": Spde,
    "both_parts": BothParts,
    "custom": Custom,
    "rgeneric": Rgeneric,
}
SIGNATURES: dict[str, Signature] = {name: structure.signature() for name, structure in STRUCTURES.items()}
