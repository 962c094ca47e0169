"""R-INLA's generic2."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions import Generic2
from mbym_jax.distributions.fields.field import generic_field
from mbym_jax.distributions.hyperpriors.priors import PowerGamma
from mbym_jax.errors import InputError, check_choice, notice
from mbym_jax.linalg.resolvent import Resolvent
from mbym_jax.models.priors.marginals import Marginals, of_share
from mbym_jax.models.priors.named import PRECISION
from mbym_jax.models.priors.parameters import Parameters, ParameterVector, Report, Reweighted, Values
from mbym_jax.models.terms.base import Latent
from mbym_jax.settings import ModelSettings, PriorSettings


class Generic(Latent):
    has_parts = has_two_scales = True
    on = "matrix"
    title = "generic2, a field with a given precision matrix plus independent effects"
    defaults: ClassVar = {"C": None, "sum_to_zero": False, "constraint": None, "rankdef": None}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"tau_v": "gamma(1, 5e-5)", "tau_u": "gamma(1, 0.001)"}}

    def build(self) -> None:
        if self.options["C"] is None:
            raise InputError('latent = "generic2" needs C, its structure matrix.')
        self.field = generic_field(self.options["C"], self.options["sum_to_zero"])
        if self.field.n != self.size:
            raise InputError(f"C has {self.field.n} rows, and there are {self.size} areas.")
        tau_v, tau_u = (
            ParameterVector(name, self.book.take(name), PRECISION, self.outcomes, start=self.start**-2)
            for name in ("tau_v", "tau_u")
        )
        self.parameters = [self._with_rankdef(tau_v), tau_u]

        constraint = self.options["constraint"]
        check_choice("constraint", constraint or "field", ("field", "joint"))
        if constraint is not None and not self.options["sum_to_zero"]:
            raise InputError(f'constraint = "{constraint}" says what sums to zero, so it needs sum_to_zero = true.')
        if constraint == "joint":
            self.corrected_by = ("tau_v", "tau_u")
            self._resolvent = Resolvent(self.field.structure)

    @classmethod
    def preset_options(cls, model: ModelSettings, priors: PriorSettings) -> Mapping[str, Any]:
        if priors.preset == "inla" and model.sum_to_zero and model.constraint is None:
            notice(
                "This fit makes the structured part sum to zero, while R-INLA's constr = TRUE binds its sum with the "
                'effect. To repeat R-INLA, set constraint = "joint".'
            )
        return {}

    def _with_rankdef(self, tau_v: ParameterVector) -> Parameters:
        """``tau_v`` has the power ``(n - rankdef) / 2`` in the density."""
        true, stated = self.field.n - self.field.dimension + self.field.flat, self.options["rankdef"]
        of_inla = int(self.options["sum_to_zero"])
        if stated is None and self.book.preset == "inla" and true != of_inla:
            notice(
                f"The rank deficiency of C is {true}, and R-INLA takes it to be {of_inla} unless it is told. "
                f"To repeat that, set rankdef = {of_inla}."
            )
        if stated in (None, true):
            return tau_v
        if stated >= self.field.n:
            raise InputError(f"rankdef = {stated} must be below the number of areas, {self.field.n}.")
        if stated < true and any(isinstance(prior, PowerGamma) for prior in tau_v.priors):
            raise InputError(
                f"the posterior is improper: rankdef = {stated} is below the true {true}, which outweighs the tail of "
                'a PC prior on tau_v. Give it a gamma prior, as R-INLA does: tau_v = "gamma(1, 5e-5)".'
            )
        return Reweighted(tau_v, lambda tau: (true - stated) / 2 * jnp.log(tau))

    def distribution(self, values: Values) -> Generic2:
        return Generic2(self.options["C"], values["tau_v"], values["tau_u"], sum_to_zero=self.options["sum_to_zero"])

    def log_correction(self, values: Values, effect: Array) -> Array | None:
        """``-s (s + 2 m) / 2 V``, which moves the constraint from ``sum(v) = 0`` to ``sum(v) = -s = -sum(z)``.

        Without a constraint, ``sum(v)`` given ``z`` is normal with the mean ``m = tau_u w'z`` and the variance
        ``V = w'1``, for ``w = (tau_v C + tau_u I)^-1 1``. This is the log ratio of its densities at those two values.
        """
        if not self.corrected_by:
            return None
        tau_u, total = values["tau_u"], effect.sum(axis=-1)
        along_effect, variance = self._resolvent.products(values["tau_v"], tau_u, effect)
        return -(total * (total + 2 * tau_u * along_effect) / (2 * variance)).sum()

    def field_sums(self, effect: np.ndarray, field_loading: np.ndarray) -> np.ndarray:
        sums = -effect.sum(axis=-1) / field_loading.diagonal()
        return sums if self.corrected_by else np.zeros_like(sums)

    def report(self, values: Values) -> Report:
        report = super().report(values)
        (dims, tau_v), (_, tau_u) = report["tau_v"], report["tau_u"]
        return report | {"h2": (dims, tau_u / (tau_u + tau_v))}

    def marginals(self) -> Marginals:
        known = super().marginals()
        return known | {"h2": [*map(of_share, known["tau_u"], known["tau_v"])]} if "tau_v" in known else known
