"""Eilers and Marx's penalised B-spline, as a random walk on its coefficients."""

from typing import ClassVar

from jax.typing import ArrayLike

from mbym_jax.distributions import RW1, RW2
from mbym_jax.errors import InputError
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import Latent


class Pspline(Latent):
    title = "a penalised cubic B-spline"
    on = "spline"
    defaults: ClassVar = {"order": 2, "scale": True, "sum_to_zero": True, "free_trend": True}

    def build(self) -> None:
        if self.options["order"] not in (1, 2):
            raise InputError("order must be 1 or 2. It is that of the differences which are penalised.")
        if self.options["order"] == 1:
            del self.options["free_trend"]  # first differences leave no trend free
        self.field = self._walk(1.0).field
        self.parameters = [self.scale()]

    def distribution(self, values: Values) -> RW1 | RW2:
        return self._walk(values["sigma"])

    def _walk(self, sigma: ArrayLike) -> RW1 | RW2:
        options = dict(self.options)
        walk = RW1 if options.pop("order") == 1 else RW2
        return walk(self.size, sigma, **options)
