"""The multivariate CARs: one spatial structure, and a covariance between outcomes."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from mbym_jax.distributions import IMCAR, PMCAR
from mbym_jax.distributions.fields.field import autoregressive_field, intrinsic_field
from mbym_jax.models.priors.named import dependence
from mbym_jax.models.priors.parameters import Parameters, Values
from mbym_jax.models.terms.base import INTRINSIC_OPTIONS, Latent


def _between_outcomes(latent: Latent) -> Parameters:
    return latent.covariance() if latent.options["correlated"] else latent.scale()


def _scale_tril(values: Values) -> Array:
    return values["scale_tril"] if "scale_tril" in values else jnp.diag(values["sigma"])


class Imcar(Latent):
    multivariate = True
    title = "the intrinsic multivariate CAR"
    defaults: ClassVar = {"correlated": True, **INTRINSIC_OPTIONS}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inlamsm": {"covariance": f"inlamsm_wishart({2 * outcomes + 1})", "sigma": "flat"}}

    def build(self) -> None:
        self._field_options = {key: self.options[key] for key in INTRINSIC_OPTIONS}
        self.field = intrinsic_field(self.graph, *self._field_options.values())
        self.parameters = [_between_outcomes(self)]

    def distribution(self, values: Values) -> IMCAR:
        return IMCAR(self.graph, scale_tril=_scale_tril(values), **self._field_options)


class Pmcar(Latent):
    multivariate = True
    title = "the proper multivariate CAR"
    defaults: ClassVar = {"correlated": True, "sum_to_zero": False}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inlamsm": {"covariance": f"inlamsm_wishart({outcomes})", "sigma": "flat", "alpha": "uniform"}}

    def build(self) -> None:
        self.field = field = autoregressive_field(self.graph, "car", self.options["sum_to_zero"])
        self.parameters = [_between_outcomes(self), self.share("alpha", dependence(field.lowest), by=None)]

    def distribution(self, values: Values) -> PMCAR:
        return PMCAR(
            self.graph,
            alpha=values["alpha"][0],
            scale_tril=_scale_tril(values),
            sum_to_zero=self.options["sum_to_zero"],
        )
