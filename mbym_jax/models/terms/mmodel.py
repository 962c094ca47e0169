"""The M-model: independent proper fields, mixed by a matrix."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from mbym_jax.distributions import MModel
from mbym_jax.distributions.fields.field import autoregressive_field
from mbym_jax.errors import check_choice
from mbym_jax.models.priors import rotation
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
        self.suits_jumps = not self._free  # a free matrix can rotate, which makes a ring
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

    def relabelled(self, sites: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The factors whose alphas stand most apart go first.

        The data fix their rows of the rotation best. A later row is a curved function of all the vectors before it.
        """
        size, alpha = len(self.outcomes), sites.get("alpha_0", np.zeros((0, 0)))
        if "rotation_0" not in sites or alpha.shape[1] != size:
            return {}
        new = {name: sites[name].copy() for name in (*rotation.site_names(size), "alpha_0")}
        for *vectors, alphas in zip(*new.values(), strict=True):
            order = np.argsort(-np.sort(abs(alphas - alphas[:, None]))[:, 1], kind="stable")
            if (order != np.arange(size)).any() or vectors[0][0] < 0:
                alphas[:] = alphas[order]
                for vector, unit in zip(
                    vectors, rotation.vectors_of(rotation.rotation_of(vectors)[order]), strict=True
                ):
                    vector[:] = unit * np.linalg.norm(vector)
        return new

    def log_easing(self, sites: Mapping[str, Any]) -> Any:
        return rotation.long_vectors(sites, len(self.outcomes)) if "rotation_0" in sites else 0.0

    def report(self, values: Values) -> Report:
        # Free factors can swap places, so only their sorted alphas mean anything.
        return super().report(values | {"alpha": jnp.sort(values["alpha"])[::-1]} if self._free else values)

    def marginals(self) -> Marginals:
        known = super().marginals()
        return known | {"alpha": of_sorted(known["alpha"])} if self._free else known
