"""Independent areas, the intrinsic CAR, and their sums."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mbym_jax.distributions import BYM, BYM2, ICAR, IID
from mbym_jax.distributions.fields.constrained import with_constraints
from mbym_jax.distributions.fields.field import independent_field
from mbym_jax.models.priors.named import proportion
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import INLA_SCALE, INTRINSIC_OPTIONS, Latent
from mbym_jax.models.terms.continuation import Continuation, independent


class Iid(Latent):
    title = "independent effects"

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE}}

    def build(self) -> None:
        self.field = independent_field(self.graph)
        self.parameters = [self.scale()]

    def distribution(self, values: Values) -> IID:
        return IID(self.graph, values["sigma"])


class IidLevels(Iid):
    on = "names"
    defaults: ClassVar = {"sum_to_zero": False}

    def build(self) -> None:
        self.field = IID(self.size, **self.options).field
        self.parameters = [self.scale()]

    def distribution(self, values: Values) -> IID:
        return IID(self.size, values["sigma"], **self.options)

    def continuation(self, new: np.ndarray) -> Continuation:
        return independent(len(new))


class Icar(Latent):
    title = "an intrinsic CAR"
    defaults = INTRINSIC_OPTIONS

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE}, "inlamsm": {"sigma": "flat"}}

    def build(self) -> None:
        self.field = ICAR(self.graph, **self.options).field
        self.parameters = [self.scale()]

    def distribution(self, values: Values) -> ICAR:
        return ICAR(self.graph, values["sigma"], **self.options)


class Bym(Latent):
    has_parts = has_two_scales = True
    title = "the BYM, an intrinsic CAR plus independent effects"
    defaults = INTRINSIC_OPTIONS

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": dict.fromkeys(("sigma_u", "sigma_v"), "gamma_precision(1, 5e-4)")}

    def build(self) -> None:
        self.field = ICAR(self.graph, **self.options).field
        self.parameters = [self.scale("sigma_u"), self.scale("sigma_v")]

    def distribution(self, values: Values) -> BYM:
        return BYM(self.graph, values["sigma_u"], values["sigma_v"], **self.options)


class Bym2(Latent):
    has_parts = True
    title = "the BYM2, a mixture of a scaled intrinsic CAR and independent effects"
    defaults = INTRINSIC_OPTIONS

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": "pc(1, 0.01)", "phi": "pc(0.5, 0.5)"}}

    def build(self) -> None:
        self.field = with_constraints(self.scaled_field(), self.options.get("constraints"))
        self.parameters = [self.scale(), self.share("phi", proportion(self.graph), default="pc(0.5, 0.5)")]

    def distribution(self, values: Values) -> BYM2:
        return BYM2(self.graph, values["sigma"], values["phi"], constraints=self.options.get("constraints"))
