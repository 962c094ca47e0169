"""Any structure with one field, under constraints of the user's own."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from scipy import sparse

from mbym_jax.distributions.fields.field import Field
from mbym_jax.errors import check_choice
from mbym_jax.models.priors.named import support_bounds
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import Latent
from mbym_jax.models.terms.summed.base import Summed

# These hold any constraints in a field of their own.
_SELF_CONSTRAINED = ("icar", "bym", "bym2", "generic0")


def needs_restricting(kind: type[Latent], name: str, options: Mapping[str, Any]) -> bool:
    """Tell whether a structure is written with constraints or a constant that its own class cannot hold."""
    is_asked = "constraints" in options or "normalised" in options
    return is_asked and name not in _SELF_CONSTRAINED and not issubclass(kind, Summed)


class Restricted(Summed):
    """The structure ``kind``, conditioned on ``constraints`` as well as on any sum to zero of its own."""

    may_be_singular = True

    def __init__(self, kind: type[Latent], *arguments: Any) -> None:
        levels, graph, outcomes, options, *others = arguments
        self._determinant = options.get("determinant") or "constrained"
        check_choice("determinant", self._determinant, ("constrained", "unconstrained"))
        # The determinant without constraints is needed as it is, so the sum to zero is added here.
        sums_here = bool(options.get("sum_to_zero")) and "determinant" in kind.defaults
        inner = {key: value for key, value in options.items() if key not in ("constraints", "normalised")}
        inner |= {"sum_to_zero": False} if sums_here else {}
        self._inner = kind(levels, graph, outcomes, inner, *others)
        self.title, self.on = f"{kind.title}, under constraints", kind.on  # type: ignore[misc]
        super().__init__(levels, graph, outcomes, {**options, "sum_to_zero": sums_here}, *others)
        self.parameters, self.aliases = self._inner.parameters, self._inner.aliases

    def build(self) -> None:
        self.parameters, field = [], self._inner.field
        usual = {"sigma": 1.0}
        for name, alias in self._inner.aliases.items():
            group = next(group for group in self._inner.parameters if getattr(group, "name", None) == alias)
            usual[name] = _inside(group.priors[0])  # type: ignore[attr-defined]
        self.set_field(field.summands, usual, _constraints_of(field))

    def weights(self, values: Values) -> Sequence[Array]:
        alpha, variance = self._alpha_and_variance(values)
        return list((self._inner.field.summand_weights(alpha) / variance[..., None]).T)

    def log_constant(self, values: Values) -> Array | None:
        if self._determinant == "constrained":
            return None
        alpha, variance = self._alpha_and_variance(values)
        count = self.size - self.field.dimension
        at_one = self._inner.field.log_det(alpha) + count * self._inner.log_per_constraint(values)
        return (at_one - (self.size - count) * jnp.log(variance)) / 2

    def _alpha_and_variance(self, values: Values) -> tuple[Array | None, Array]:
        form = self._inner.distribution(values).form()
        return None if form.alpha is None else form.alpha[..., 0], jnp.square(form.field_loading[..., 0, 0])


def _inside(prior: Any) -> float:
    """Return a value that the prior allows."""
    if isinstance(prior, float):
        return prior
    low, high = support_bounds(prior)
    return (max(low, 0) + high) / 2 if high <= 1 else low + 1


def _constraints_of(field: Field) -> sparse.csr_array:
    directions = getattr(field, "directions", None)
    return sparse.csr_array(field.groups.indicator if directions is None else directions.rows)
