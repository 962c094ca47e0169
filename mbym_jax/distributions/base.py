"""The density, draws and support of ``Z = F A + V B``, written once for all models."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Normal, constraints
from numpyro.distributions.util import validate_sample

from mbym_jax.distributions.fields.field import Field
from mbym_jax.distributions.form import (
    Form,
    effect_of,
    field_log_prob,
    field_normaliser,
    log_det,
    mix,
    noise_log_prob,
    unmix,
)
from mbym_jax.distributions.support import PLAIN, Layout
from mbym_jax.errors import InputError


class Effect(Distribution):
    """A Gaussian with mean zero, assembled from parts that its scales do not reach."""

    def standard_parts(self) -> dict[str, Distribution]:
        """The distributions of ``F``, as ``"field"``, and of any ``V``, as ``"noise"``."""
        raise NotImplementedError

    def assemble(self, columns: Array, noise: Array | None) -> Array:
        """The event that the field ``F`` and the noise ``V`` make."""
        raise NotImplementedError

    def log_normaliser(self) -> Array:
        """The log density of the ``standard_parts`` at zero, less a constant."""
        raise NotImplementedError

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())

    def check_event(self, value: Array) -> None:
        """Refuse a value of the wrong shape."""
        if jnp.shape(value)[-self.event_dim :] != self.event_shape:
            raise InputError(
                f"{type(self).__name__} has events of shape {self.event_shape}, "
                f"and the value's shape is {jnp.shape(value)}."
            )


class SpatialEffect(Effect):
    """An effect ``Z = F A + V B`` on a map. A subclass gives its field and its ``form``.

    With a ``B``, the effect alone has a dense precision. The event is then augmented: ``value[0]`` is
    ``Z`` and ``value[1]`` is ``F``, and their joint precision is sparse.
    """

    layout: ClassVar[Layout]
    pytree_aux_fields: ClassVar[tuple[str, ...]] = ("field", "periods")
    # The values of its levels, if they have an order.
    periods: tuple[float, ...] | None = None

    def __init__(self, field: Field, validate_args: bool | None, **parameters: Any) -> None:
        self.field = field
        batch_shapes, outcomes = [], {}
        for name, given in parameters.items():
            # Under jit, constants stay concrete, so that they are still validated.
            with jax.ensure_compile_time_eval():
                value = jnp.asarray(given, dtype=jnp.result_type(float))
            setattr(self, name, value)
            batch_dims = max(value.ndim - self.arg_constraints[name].event_dim, 0)
            batch_shapes.append(value.shape[:batch_dims])
            outcomes[name] = value.shape[batch_dims:]
        alpha = getattr(self, "alpha", 0.0)
        if validate_args is not False and not isinstance(alpha, jax.core.Tracer) and (np.asarray(alpha) == 1).any():
            raise InputError(
                f"{type(self).__name__} needs alpha below 1. At 1 the field is intrinsic: use ICAR or IMCAR, with "
                "scale=False."
            )
        sizes = {size for shape in outcomes.values() for size in shape}
        if len(sizes) > 1:
            shapes = ", ".join(f"{name} has shape {shape}" for name, shape in outcomes.items() if shape)
            raise InputError(f"{type(self).__name__} needs one number of outcomes, but {shapes}.")
        event_shape = (2, field.n, *sizes) if self.layout.augmented else (field.n, *sizes)
        super().__init__(jnp.broadcast_shapes(*batch_shapes), event_shape, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        # Traced values cannot be refused, and tracing their checks takes a tenth of a small fit.
        if strict or not all(isinstance(value, jax.core.Tracer) for value in self.get_args().values()):
            super().validate_args(strict)

    def form(self) -> Form:
        """``A``, ``B`` and the columns' dependence, at this distribution's parameters."""
        raise NotImplementedError

    @property
    def reparametrized_params(self) -> list[str]:
        return [name for name in self.arg_constraints if self.field.closed_form or name not in ("alpha", "beta", "d")]

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return self.field.support(self.layout)

    def holds_scaled_field(self) -> bool:
        """Whether the constrained part of an event is ``F A``, rather than ``F``."""
        return not self.layout.augmented

    def columns_shape(self, sample_shape: tuple[int, ...] = ()) -> tuple[int, ...]:
        """The shape of ``F`` and ``V`` as columns: ``(..., outcome, area)``."""
        outcomes = self.event_shape[-1] if self.layout.multivariate else 1
        return (*sample_shape, *self.batch_shape, outcomes, self.field.n)

    def standard_parts(self) -> dict[str, Distribution]:
        noise = {"noise": Normal().expand(self.columns_shape()).to_event(2)} if self.layout.augmented else {}
        return {"field": _Columns(self), **noise}

    def log_normaliser(self) -> Array:
        return jnp.zeros(self.batch_shape) + field_normaliser(self.field, self.form())

    def assemble(self, columns: Array, noise: Array | None) -> Array:
        form = self.form()
        constrained = mix(form.field_loading, columns) if self.holds_scaled_field() else columns
        return self.layout.join(effect_of(form, columns, noise), constrained)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        field_noise, noise = jax.random.normal(key, (2, *self.columns_shape(sample_shape)))
        return self.assemble(draw_columns(self.field, self.form(), field_noise), noise)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        self.check_event(value)
        form = self.form()
        effect, columns = self.layout.split(jnp.asarray(value))
        total = jnp.zeros(self.batch_shape)
        if self.holds_scaled_field():
            columns = unmix(form.field_loading, columns)
            total -= self.field.dimension * log_det(form.field_loading)
        if form.noise_loading is not None:
            noise = unmix(form.noise_loading, effect - mix(form.field_loading, columns))
            total += noise_log_prob(noise) - self.field.n * log_det(form.noise_loading)
        return total + field_log_prob(self.field, form, columns)


def joint_form(effect: SpatialEffect) -> Form:
    """``A`` and ``B`` for all outcomes at once. A batch of copies of a univariate effect goes on the diagonal."""
    form = effect.form()
    if effect.layout.multivariate:
        return form
    loadings = (None if loading is None else jnp.diag(loading[:, 0, 0]) for loading in form[:2])
    return Form(*loadings, None if form.alpha is None else form.alpha[..., 0])  # type: ignore[arg-type, call-arg]


def draw_columns(field: Field, form: Form, noise: Array) -> Array:
    """A draw of ``F`` from standard normal ``noise`` ``(..., outcome, area)``."""
    columns = field.draw(noise, form.alpha)
    return columns if form.rotation is None else mix(form.rotation, columns)


class Part(Distribution):
    """The field ``F`` or the noise ``V`` of an ``effect``."""

    pytree_data_fields = ("effect",)
    effect: Effect
    is_noise = False


class _Columns(Part):
    """The field ``F`` of an effect with one structure."""

    effect: SpatialEffect

    def __init__(self, effect: SpatialEffect) -> None:
        self.effect = effect
        super().__init__(effect.batch_shape, effect.columns_shape()[-2:], validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.effect.field.support(PLAIN), 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        return draw_columns(self.effect.field, self.effect.form(), noise)

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros(self.batch_shape) + field_log_prob(self.effect.field, self.effect.form(), value)
