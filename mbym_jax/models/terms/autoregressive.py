"""The proper CAR, the Leroux model, and R-INLA's proper Besag model."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp

from mbym_jax.distributions import BesagProper, Leroux, ProperCAR
from mbym_jax.distributions.fields.field import autoregressive_field
from mbym_jax.errors import notice
from mbym_jax.models.priors.named import POSITIVE, dependence, is_number
from mbym_jax.models.priors.parameters import Parameters, Values
from mbym_jax.models.terms.base import INLA_SCALE, Latent
from mbym_jax.settings import ModelSettings, PriorSettings


class Car(Latent):
    title = "a proper CAR"
    defaults: ClassVar = {"sum_to_zero": False}
    effect: ClassVar[type[ProperCAR | Leroux]] = ProperCAR

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inlamsm": {"sigma": "flat", "alpha": "uniform"}}

    def build(self) -> None:
        self.field = autoregressive_field(self.graph, self.effect.structure, self.options["sum_to_zero"])
        self.parameters = [self.scale(), self.dependence()]

    def dependence(self) -> Parameters:
        """``alpha``, with its prior."""
        return self.share("alpha", dependence(-1.0))

    def distribution(self, values: Values) -> ProperCAR | Leroux:
        return self.effect(self.graph, values["sigma"], values["alpha"], sum_to_zero=self.options["sum_to_zero"])


class LerouxCar(Car):
    title = "the Leroux CAR"
    defaults: ClassVar = {"sum_to_zero": False, "determinant": None}
    effect, may_be_normalised = Leroux, True

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        generic1 = {"sigma": INLA_SCALE, "alpha": "logit_normal(0, 3.16227766)"}
        return {**super().presets(outcomes), "inla": generic1}

    @classmethod
    def preset_options(cls, model: ModelSettings, priors: PriorSettings) -> Mapping[str, Any]:
        preset, constrained = priors.preset, model.sum_to_zero
        if preset not in ("inla", "bigdm") or model.determinant is not None:
            return {}
        # A prior of the user's own may hold the factor already.
        if priors.alpha is None and (constrained or (constrained is None and preset == "bigdm")):
            return {"sum_to_zero": True, "determinant": "unconstrained"}
        if (constrained or preset == "bigdm") and not is_number(priors.alpha):
            notice(
                "bigDM's Leroux model, and R-INLA's generic1 with constr = TRUE, multiply the prior of alpha by "
                "sqrt(1 - alpha). This fit does not. To repeat them, set sum_to_zero = true and "
                'determinant = "unconstrained".'
            )
        return {}

    def dependence(self) -> Parameters:
        # The constraint removes the constant direction, whose eigenvalue is 1 - alpha.
        return self.with_determinant(self.share("alpha", dependence(0.0)), lambda alpha: jnp.log1p(-alpha))


class ProperBesag(Latent):
    title = "the proper Besag model, an intrinsic CAR with a larger diagonal"
    may_be_normalised = True
    defaults: ClassVar = {"sum_to_zero": False}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": "gamma_precision(1, 5e-4)", "d": "gamma(1, 1)"}}

    def build(self) -> None:
        self.field = autoregressive_field(self.graph, "leroux", self.options["sum_to_zero"])
        self.parameters = [self.scale(), self.share("d", POSITIVE)]

    def distribution(self, values: Values) -> BesagProper:
        return BesagProper(self.graph, values["sigma"], values["d"], **self.options)
