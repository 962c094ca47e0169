"""The non-centred form of every spatial effect."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Normal, constraints
from numpyro.infer.reparam import Reparam

from mbym_jax.distributions.base import SpatialEffect, draw_columns
from mbym_jax.distributions.form import field_log_prob
from mbym_jax.distributions.support import GroupZeroSum, Layout
from mbym_jax.errors import InputError


class NonCentred(Reparam):
    """Sample ``F`` and ``V`` in place of ``Z = F A + V B``, for any distribution of this package.

    A site ``"effect"`` becomes deterministic. The sampled sites are ``"effect_field"`` and, for the
    augmented distributions, ``"effect_noise"``, each with the axes ``(outcome, area)``. A field with an
    ``alpha`` keeps it: only its scale is taken out.

    Examples
    --------
    >>> with numpyro.handlers.reparam(config={"effect": NonCentred()}):
    ...     z, u = numpyro.sample("effect", BYM2(graph, sigma, phi))
    """

    def __call__(self, name: str, fn: Distribution, obs: Any) -> tuple[None, Array]:
        effect, batch_shape, event_dim = self._unwrap(fn)
        if not isinstance(effect, SpatialEffect):
            raise InputError(f'NonCentred is for spatial effects, and "{name}" is a {type(effect).__name__}.')
        if obs is not None:
            raise InputError(f'NonCentred cannot reparameterise "{name}", because it is observed.')
        joint_dims = event_dim - effect.event_dim
        columns = numpyro.sample(f"{name}_field", _Columns(effect).expand(batch_shape).to_event(joint_dims))
        noise = None
        if effect.layout.augmented:
            standard = Normal().expand((*batch_shape, *effect.columns_shape()[-2:]))
            noise = numpyro.sample(f"{name}_noise", standard.to_event(joint_dims + 2))
        return None, effect.assemble(columns, noise)


class _Columns(Distribution):
    """The field ``F`` of an effect."""

    pytree_data_fields = ("effect",)

    def __init__(self, effect: SpatialEffect) -> None:
        self.effect = effect
        super().__init__(effect.batch_shape, effect.columns_shape()[-2:], validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> constraints.Constraint:
        return constraints.independent(GroupZeroSum(self.effect.field.groups, Layout(False, False)), 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        return draw_columns(self.effect.field, self.effect.form(), noise)

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros(self.batch_shape) + field_log_prob(self.effect.field, self.effect.form(), value)
