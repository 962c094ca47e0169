"""R-INLA's generic2."""

from collections.abc import Mapping
from typing import Any, ClassVar

from mbym_jax.distributions import Generic2
from mbym_jax.distributions.field import generic_field
from mbym_jax.errors import InputError
from mbym_jax.models.hyperparameters import Report, Values, Vector
from mbym_jax.models.latents.base import Latent
from mbym_jax.models.priors import PRECISION


class Generic(Latent):
    has_parts = True
    title = "generic2, a field with a given precision matrix plus independent effects"
    defaults: ClassVar = {"C": None, "sum_to_zero": False}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"tau_v": "gamma(1, 5e-5)", "tau_u": "gamma(1, 0.001)"}}

    def build(self) -> None:
        if self.options["C"] is None:
            raise InputError('latent = "generic2" needs C, its structure matrix.')
        self.field = generic_field(self.options["C"], self.options["sum_to_zero"])
        if self.field.n != self.graph.n:
            raise InputError(f"C has {self.field.n} rows, and there are {self.graph.n} areas.")
        self.parameters = [
            Vector(name, self.book.take(name), PRECISION, self.outcomes, start=self.start**-2)
            for name in ("tau_v", "tau_u")
        ]

    def distribution(self, values: Values) -> Generic2:
        return Generic2(tau_v=values["tau_v"], tau_u=values["tau_u"], **self.options)

    def report(self, values: Values) -> Report:
        report = super().report(values)
        (dims, tau_v), (_, tau_u) = report["tau_v"], report["tau_u"]
        return report | {"h2": (dims, tau_u / (tau_u + tau_v))}
