"""Structures that are made from the user's matrices: a spatial lag, a weighted sum, and both parts of a BYM."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from scipy import sparse

from mbym_jax.data.term_rows import Sources
from mbym_jax.errors import InputError, check_choice
from mbym_jax.models.priors.named import PRECISION, PROBABILITY
from mbym_jax.models.priors.parameters import ParameterVector, Report, Values
from mbym_jax.models.priors.ranges import between
from mbym_jax.models.terms.base import INLA_SCALE
from mbym_jax.models.terms.summed.base import Summed, square_sources, symmetric_source


class SpatialLag(Summed):
    """``x = (I - rho W)^-1 (X b + e)``, for noise ``e`` with the sd ``sigma``, and ``b`` with the precision ``Q``.

    Its levels are those of ``x``, and then any of ``b``.
    """

    title = "a simultaneous autoregression"
    on, arguments = "matrices", ("W", "X", "Q")
    defaults: ClassVar = {**Summed.defaults, "rho_min": -1.0, "rho_max": 1.0}
    leads = True

    @classmethod
    def count_levels(cls, sources: Sources) -> int:
        size = square_sources(sources, ("W",))
        if "X" not in sources and "Q" not in sources:
            return size
        count = square_sources(sources, ("Q",))
        if "X" not in sources or sources["X"].shape != (size, count):
            raise InputError(f"X needs {size:,} rows, as W has, and {count:,} columns, as Q has.")
        return size + count

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE, "rho": "logit_normal(0, 0.31622777)"}}

    def build(self) -> None:
        low, high = self.options["rho_min"], self.options["rho_max"]
        if not low < high:
            raise InputError("rho_min must be below rho_max.")
        self.parameters = [self.scale(), self.share("rho", between(low, high), default="uniform")]
        neighbours = self.sources["W"]
        areas = neighbours.shape[0]
        count = self.size - areas
        residual = sparse.hstack([sparse.eye_array(areas), -self.sources.get("X", sparse.csr_array((areas, 0)))])
        lagged = sparse.hstack([neighbours, sparse.csr_array((areas, count))])
        of_coefficients = symmetric_source(self, "Q") if count else sparse.csr_array((0, 0))
        matrices = [
            residual.T @ residual,
            residual.T @ lagged + lagged.T @ residual,
            lagged.T @ lagged,
            sparse.block_diag([sparse.csr_array((areas, areas)), of_coefficients]),
        ]
        self.set_field(matrices, {"sigma": self.start, "rho": 0.0 if low < 0 < high else (low + high) / 2})

    def weights(self, values: Values) -> Sequence[Array]:
        precision, rho = values["sigma"] ** -2, values["rho"]
        return [precision, -precision * rho, precision * rho**2, jnp.ones(())]


class WeightedSum(Summed):
    """R-INLA's ``generic3``: ``Q = tau (tau1 C1 + tau2 C2 + ...)``. The common ``tau`` is 1 unless it has a prior."""

    title = "generic3, a weighted sum of given precision matrices"
    on, arguments = "matrices", tuple(f"C{number}" for number in range(1, 11))
    leads = has_own_scale = may_be_singular = True

    @classmethod
    def count_levels(cls, sources: Sources) -> int:
        return square_sources(sources, cls.arguments[: max(len(sources.keys() - {"centre"}), 1)])

    def build(self) -> None:
        given = [name for name in self.arguments if name in self.sources]
        priors = {f"tau{name[1:]}": "pc(1, 0.01)" for name in given} | {"tau": 1.0}
        self.parameters = [
            ParameterVector(name, self.book.take(name, prior), PRECISION, self.outcomes, start=self.start**-2)
            for name, prior in priors.items()
        ]
        self.set_field([symmetric_source(self, name) for name in given], dict.fromkeys(priors, 1.0))

    def weights(self, values: Values) -> Sequence[Array]:
        return [values["tau"] * values[name] for name in self.parameter_names[:-1]]


class BothParts(Summed):
    """A BYM, a BYM2 or a ``generic2`` as R-INLA holds it: the whole effect, and then its part with the precision ``C``.

    Rows and constraints can then reach either half. With ``rankdef``, the normalising constant is R-INLA's.
    """

    title = "an effect together with its structured part"
    on, arguments = "matrices", ("C",)
    defaults: ClassVar = {"constraints": None, "model": "bym2", "rankdef": None}
    leads = has_own_scale = may_be_singular = True

    @classmethod
    def count_levels(cls, sources: Sources) -> int:
        return 2 * square_sources(sources, ("C",))

    def build(self) -> None:
        model = self.options["model"]
        check_choice("model", model, ("bym", "bym2", "generic2"))
        if model == "bym2":
            self.parameters = [self.scale(), self.share("phi", PROBABILITY)]
        elif model == "bym":
            self.parameters = [self.scale("sigma_u"), self.scale("sigma_v")]
        else:
            self.derived = ("h2",)
            self.parameters = [
                ParameterVector(name, self.book.take(name), PRECISION, self.outcomes, start=self.start**-2)
                for name in ("tau_v", "tau_u")
            ]
        identity = sparse.eye_array(self.size // 2)
        blocks = [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, 0]], [[0, 0], [0, 1]]
        inside = symmetric_source(self, "C"), identity, identity, identity
        # A BYM2's null direction turns with its parameters. Its constraints remove it, so any one of them will do.
        matrices = [sparse.kron(block, matrix) for block, matrix in zip(blocks, inside, strict=True)]
        self.set_field(matrices, dict.fromkeys(self.parameter_names, 0.5))

    def _parts(self, values: Values) -> tuple[Array, Array, Array]:
        """Return the precisions of the noise and of the second half, and what multiplies that half in the effect."""
        if self.options["model"] == "bym2":
            sigma, phi = values["sigma"], values["phi"]
            return 1 / (sigma**2 * (1 - phi)), jnp.ones_like(phi), sigma * jnp.sqrt(phi)
        if self.options["model"] == "bym":
            return values["sigma_v"] ** -2, values["sigma_u"] ** -2, jnp.ones(())
        return values["tau_u"], values["tau_v"], jnp.ones(())

    def weights(self, values: Values) -> Sequence[Array]:
        of_noise, of_part, loading = self._parts(values)
        return [of_part, -of_noise * loading, of_noise, of_noise * loading**2]

    def log_constant(self, values: Values) -> Array | None:
        if self.options["rankdef"] is None:
            return None
        of_noise, of_part, _ = self._parts(values)
        levels = self.size // 2
        return (levels * jnp.log(of_noise) + (levels - self.options["rankdef"]) * jnp.log(of_part)) / 2

    def report(self, values: Values) -> Report:
        report = super().report(values)
        if self.options["model"] == "generic2":
            (dims, tau_v), (_, tau_u) = report["tau_v"], report["tau_u"]
            report["h2"] = dims, tau_u / (tau_u + tau_v)
        return report
