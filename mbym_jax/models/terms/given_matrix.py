"""R-INLA's generic0 and generic1."""

from collections.abc import Mapping
from typing import Any, ClassVar

from mbym_jax.distributions import Generic0, Generic1
from mbym_jax.models.priors.named import dependence
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import INLA_SCALE, Latent


class GivenPrecision(Latent):
    title = "generic0, a field with a given precision matrix"
    on = "matrix"
    defaults: ClassVar = {"C": None, "sum_to_zero": False, "constraints": None}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE}}

    def build(self) -> None:
        self.field = Generic0(**self.options).field
        self.parameters = [self.scale()]

    def distribution(self, values: Values) -> Generic0:
        return Generic0(sigma=values["sigma"], **self.options)


class GivenDependence(Latent):
    """R-INLA's ``beta`` is ``alpha`` here, as in the Leroux model, which this generalises."""

    title = "generic1, between independent levels and a given matrix"
    on = "matrix"
    defaults: ClassVar = {"C": None, "sum_to_zero": False, "determinant": None}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE, "alpha": "logit_normal(0, 3.16227766)"}}

    def build(self) -> None:
        self.field = free = Generic1(self.options["C"], beta=0.5, sum_to_zero=self.options["sum_to_zero"]).field
        if self.options["determinant"] == "unconstrained":
            free = Generic1(self.options["C"], beta=0.5).field
        sigma, alpha = self.scale(), self.share("alpha", dependence(0.0))
        self.parameters = [
            sigma,
            self.with_determinant(alpha, lambda value: free.log_det(value) - self.field.log_det(value)),
        ]

    def distribution(self, values: Values) -> Generic1:
        return Generic1(self.options["C"], values["sigma"], values["alpha"], sum_to_zero=self.options["sum_to_zero"])
