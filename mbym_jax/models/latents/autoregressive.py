"""The proper CAR and the Leroux model."""

from collections.abc import Mapping
from typing import Any, ClassVar

from mbym_jax.distributions import Leroux, ProperCAR
from mbym_jax.distributions.field import autoregressive_field
from mbym_jax.models.hyperparameters import Values
from mbym_jax.models.latents.base import Latent
from mbym_jax.models.priors import dependence


class Car(Latent):
    title = "a proper CAR"
    defaults: ClassVar = {"sum_to_zero": False}
    effect: ClassVar[type[ProperCAR | Leroux]] = ProperCAR

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inlamsm": {"sigma": "flat", "alpha": "uniform"}}

    def build(self) -> None:
        self.field = field = autoregressive_field(self.graph, self.effect.structure, self.options["sum_to_zero"])
        self.parameters = [self.scale(), self.share("alpha", dependence(field.lowest))]

    def distribution(self, values: Values) -> ProperCAR | Leroux:
        return self.effect(self.graph, values["sigma"], values["alpha"], **self.options)


class LerouxCar(Car):
    title = "the Leroux CAR"
    effect = Leroux
