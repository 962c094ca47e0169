"""R-INLA's rgeneric: R gives the precision, the mean, the constant and the prior at each value of ``theta``."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist

from mbym_jax.distributions.form import LOG_2PI
from mbym_jax.distributions.weighted.structure import Weighted
from mbym_jax.errors import InputError
from mbym_jax.models.priors.marginals import Marginals
from mbym_jax.models.priors.parameters import LogPriors, Report, Values
from mbym_jax.models.terms.base import Latent
from mbym_jax.r_code.callback import traced_density
from mbym_jax.r_code.structure import RStructure


class Thetas:
    """The hyperparameters ``theta1``, ``theta2`` and so on. Their values come with all that R makes of them."""

    def __init__(self, structure: RStructure) -> None:
        self._structure = structure
        self.names = [f"theta{number}" for number in range(1, len(structure.setting.start) + 1)]
        self.improper = ["theta"]  # only its density is known

    def sample(self) -> Values:
        structure, theta = self._structure, jnp.zeros(0)
        if self.names:
            flat = dist.ImproperUniform(dist.constraints.real, (), (len(self.names),))
            theta = numpyro.sample("theta", flat, infer={"start": structure.setting.start})
        log_factor, weights, rest, pull = traced_density(structure, theta)
        # The stand-in's field is the effect over its scale, and has the constant (2 pi)^(-rank / 2).
        log_scale = -jnp.log(weights @ structure.field.mean_diagonals) / 2
        numpyro.factor("in_r", log_factor[0] + structure.field.rank * (log_scale + LOG_2PI / 2))
        return {"theta": theta, "weights": weights[None], "rest": rest[None], "pull": pull[None]}

    def report(self, values: Values) -> Report:
        return {name: ((), values["theta"][at]) for at, name in enumerate(self.names)}

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        return dict.fromkeys(self.names)

    def marginals(self) -> Marginals:
        return {}


class Rgeneric(Latent):
    """Its distribution is the structure's stand-in, and its ``log_correction`` makes up the difference."""

    title = "a model written in R"
    on = "structure"
    has_own_scale = True
    corrected_by = ("rest", "pull")

    def build(self) -> None:
        if not isinstance(self.given_structure, RStructure):
            raise InputError("rgeneric() takes a model that mbym translate --run-r wrote. For others, use custom().")
        if self._beside is not None or len(self.outcomes) > 1:
            raise InputError("rgeneric() takes no by= and no second factor. Give R-INLA's f() a replicate instead.")
        self._structure = self.given_structure
        self.field, self.parameters = self._structure.field, [Thetas(self._structure)]
        self.options["program"] = self.identity()  # compiled samplers are shared between equal options

    def distribution(self, values: Values) -> Weighted:
        return Weighted(self._structure.field, values["weights"])

    def log_correction(self, values: Values, effect: Array) -> Array:
        pattern = self._structure.definition.pattern
        copies = effect.reshape(-1, pattern.size)
        halves = np.where(pattern.rows == pattern.columns, 0.5, 1.0)
        quadratic = (values["rest"] * halves * copies[:, pattern.rows] * copies[:, pattern.columns]).sum()
        return (values["pull"] * copies).sum() - quadratic

    def identity(self) -> str:
        return self._structure.record()
