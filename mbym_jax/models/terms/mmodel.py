"""The M-model: independent proper fields, mixed by a matrix."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp

from mbym_jax.distributions import MModel
from mbym_jax.distributions.field import autoregressive_field
from mbym_jax.errors import check_choice
from mbym_jax.models.priors.covariance import FreeLoadings
from mbym_jax.models.priors.marginals import Marginals, of_sorted
from mbym_jax.models.priors.named import dependence
from mbym_jax.models.priors.parameters import Report, Values
from mbym_jax.models.terms.base import Latent


class Mmodel(Latent):
    multivariate = True
    title = "the M-model, proper CAR factors mixed over outcomes"
    defaults: ClassVar = {"loadings": "eigen", "structure": "car", "sum_to_zero": False}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inlamsm": {"free_loadings": "normal(0, 31.6227766)", "alpha": "uniform"}}

    def build(self) -> None:
        check_choice("loadings", self.options["loadings"], ("eigen", "free"))
        self._free = self.options["loadings"] == "free"
        self.field = field = autoregressive_field(self.graph, self.options["structure"], self.options["sum_to_zero"])
        self.parameters = [
            FreeLoadings(self.book.take("free_loadings"), len(self.outcomes), self.start)
            if self._free
            else self.covariance(),
            self.share("alpha", dependence(field.lowest), by="factor"),
        ]

    def distribution(self, values: Values) -> MModel:
        return MModel(
            self.graph,
            alpha=values["alpha"],
            structure=self.options["structure"],
            loadings=values.get("loadings"),
            scale_tril=values.get("scale_tril"),
            sum_to_zero=self.options["sum_to_zero"],
        )

    def report(self, values: Values) -> Report:
        # Free factors can swap places, so only their sorted alphas mean anything.
        return super().report(values | {"alpha": jnp.sort(values["alpha"])[::-1]} if self._free else values)

    def marginals(self) -> Marginals:
        known = super().marginals()
        return known | {"alpha": of_sorted(known["alpha"])} if self._free else known
