"""The sites of a user's model that have many levels. Each is made of a field ``F``, and perhaps of a noise ``V``.

The samplers hold those parts as ``(copy, column, along, across)``, with a term for each copy.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform, biject_to

from mbym_jax.distributions import BYM, Generic2, Kronecker
from mbym_jax.distributions.base import Effect, Part, SpatialEffect
from mbym_jax.distributions.fields.closed_form import independent_levels
from mbym_jax.distributions.fields.field import Field
from mbym_jax.distributions.form import Form
from mbym_jax.linalg import AnyArray

# Beyond this many, copies of one distribution form one term, as the periods of a product with ``iid`` do.
FEW_COPIES = 4


def unwrapped(fn: Distribution) -> Distribution:
    """Return the distribution inside any ``plate``, ``expand`` and ``to_event``."""
    while isinstance(fn, dist.Independent | dist.ExpandedDistribution):
        fn = fn.base_dist
    return fn


def effect_in(fn: Distribution) -> Effect | None:
    """Return the effect that a statement samples: either whole, or as the field that ``NonCentred`` takes out."""
    inner = unwrapped(fn)
    if isinstance(inner, Part) and not inner.is_noise:
        return inner.effect
    return inner if isinstance(inner, Effect) else None


def _effect(fn: Distribution) -> Effect:
    effect = effect_in(fn)
    assert effect is not None
    return effect


def factors_of(effect: Effect) -> tuple[SpatialEffect, SpatialEffect | None]:
    """Return the first structure of an effect, and the second if it is a product."""
    if isinstance(effect, Kronecker):
        return effect.first, effect.second
    assert isinstance(effect, SpatialEffect)
    return effect, None


def batch_of(fn: Distribution) -> tuple[int, ...]:
    """Return the shape of the independent copies in a statement, those that ``to_event`` joined included."""
    return fn.shape()[: len(fn.shape()) - unwrapped(fn).event_dim]


class Arrangement(NamedTuple):
    """Cells take the shape ``split``, swap the two ``axes``, and then take the ``shape`` that the statement has."""

    split: tuple[int, int, int]
    axes: tuple[int, int]
    shape: tuple[int, ...]

    def __call__(self, cells: AnyArray) -> Array:
        return jnp.swapaxes(jnp.reshape(cells, self.split), *self.axes).reshape(self.shape)


class LatentSite:
    """What the two kinds have in common.

    Attributes
    ----------
    statements
        The names of its sample statements. There are two only where ``NonCentred`` has split an effect.
    shape
        ``(copy, column, along, across)``.
    """

    statements: tuple[str, ...]
    shape: tuple[int, int, int, int]
    field: Field
    second_field: Field | None
    has_parts = multivariate = has_two_scales = False

    @property
    def name(self) -> str:
        """That of its first statement."""
        return self.statements[0]

    @property
    def part_count(self) -> int:
        """A field, and perhaps a noise."""
        return 2 if self.has_parts else 1

    def forms(self, fn: Distribution, copy: int) -> tuple[Form, Form | None]:
        """Return those of one term, given the distribution of the site's first statement."""
        raise NotImplementedError

    def _form_of_independent_periods(self) -> Form | None:
        return None if self.second_field is None else Form(jnp.ones((1, 1)))


class EffectSite(LatentSite):
    """A site that has one of this package's distributions."""

    def __init__(self, name: str, fn: Distribution) -> None:
        effect = _effect(fn)
        first, second = factors_of(effect)
        self.field, self.second_field = first.field, None if second is None else second.field
        self.has_parts, self.multivariate = first.layout.augmented, first.layout.multivariate
        self.has_two_scales, self.is_product = isinstance(first, BYM | Generic2), second is not None
        self.is_split, self.statements = isinstance(unwrapped(fn), Part), (name,)
        if self.is_split and self.has_parts:
            self.statements = name, f"{name.removesuffix('_field')}_noise"

        self._batch, (columns, areas) = batch_of(fn), first.columns_shape()[-2:]
        copies, shape = math.prod(self._batch), (*self._batch, columns, areas)
        if second is not None:
            self.shape = copies, columns, second.field.n, areas
            self.arranged = Arrangement((copies * columns, second.field.n, areas), (1, 2), (*shape, second.field.n))
        elif copies > FEW_COPIES and math.prod(effect.batch_shape) == 1:
            self.shape, self.second_field = (1, columns, copies, areas), independent_levels(copies, False)
            self.arranged = Arrangement((columns, copies, areas), (0, 1), shape)
        else:
            self.shape = copies, columns, 1, areas
            self.arranged = Arrangement((copies, columns, areas), (0, 0), shape)

    def is_like(self, other: "EffectSite") -> bool:
        """Whether parts that meet the constraints of one site meet those of the other."""
        pairs = (self.field, other.field), (self.second_field, other.second_field)
        is_same_size = (self.shape, self.statements, self.has_parts) == (other.shape, other.statements, other.has_parts)
        return is_same_size and all(one is two or _spans_the_same(one, two) for one, two in pairs)

    def value(self, effect: Effect, parts: Sequence[AnyArray]) -> Array:
        """Return the event that the ``parts`` make."""
        return effect.assemble(self.arranged(parts[0]), self.arranged(parts[1]) if self.has_parts else None)

    def moved_by(self, effect: Effect, shift: AnyArray) -> Array:
        """Return what adds ``shift`` to the effect in an event, and nothing to the field beside it."""
        layout, cells = factors_of(effect)[0].layout, self.arranged(shift)
        join = jax.vmap(layout.join, -1, -1) if isinstance(effect, Kronecker) else layout.join
        return join(cells, jnp.zeros_like(cells) if layout.augmented else cells)

    def log_density(self, fn: Distribution, parts: Sequence[AnyArray]) -> Array:
        """Return that of the ``parts``."""
        pairs = zip(_effect(fn).standard_parts().values(), parts, strict=True)
        return jnp.stack([jnp.sum(standard.log_prob(self.arranged(part))) for standard, part in pairs]).sum()

    def log_normaliser(self, fn: Distribution) -> Array:
        """Return ``log_density`` at zero, less a constant."""
        return jnp.broadcast_to(_effect(fn).log_normaliser(), self._batch).sum()

    def forms(self, fn: Distribution, copy: int) -> tuple[Form, Form | None]:
        first, second = factors_of(_effect(fn))
        of_second = self._form_of_independent_periods() if second is None else self._form_of_copy(second, copy)
        return self._form_of_copy(first, copy), of_second

    def _form_of_copy(self, effect: SpatialEffect, copy: int) -> Form:
        def picked(array: Array | None, axes: int) -> Array | None:
            if array is None:
                return None
            last = array.shape[array.ndim - axes :]
            return jnp.broadcast_to(array, (*self._batch, *last)).reshape(-1, *last)[copy]

        form = effect.form()
        alpha = picked(form.alpha, 1) if not effect.field.alpha_shape else jax.vmap(lambda a: picked(a, 1))(form.alpha)
        loading = picked(form.field_loading, 2)
        assert loading is not None
        return Form(loading, picked(form.noise_loading, 2), alpha, picked(form.rotation, 2))


def _spans_the_same(one: Field | None, other: Field | None) -> bool:
    if one is None or other is None or one.basis.shape != other.basis.shape:
        return False
    return not (one.basis != other.basis).nnz


class LevelsSite(LatentSite):
    """A site with any other distribution. Unconstrained, it is ``location + spread F``, for a nearly standard ``F``.

    An axis that is as long as one of the ``known`` fields is taken to be across, so that the two can be paired.
    """

    def __init__(self, name: str, free_shape: tuple[int, ...], known: Collection[int]) -> None:
        self.statements, size = (name,), math.prod(free_shape)
        axis = next((at for at, length in enumerate(free_shape) if length in known), None)
        before, across, after = 1, size, 1
        if axis is not None:
            before, across, after = math.prod(free_shape[:axis]), free_shape[axis], math.prod(free_shape[axis + 1 :])
        self.shape = 1, 1, before * after, across
        self.arranged = Arrangement((before, after, across), (1, 2), free_shape)
        self.field = independent_levels(across, False)
        self.second_field = None if across == size else independent_levels(before * after, False)

    def free(self, fn: Distribution, cells: AnyArray) -> tuple[Array, Array]:
        """Return the site's unconstrained value, and the log Jacobian of that."""
        location, spread = _location_and_spread(unwrapped(fn), biject_to(unwrapped(fn).support))
        standard = self.arranged(cells)
        return location + spread * standard, jnp.broadcast_to(jnp.log(spread), standard.shape).sum()

    def forms(self, fn: Distribution, copy: int) -> tuple[Form, Form | None]:
        return Form(jnp.ones((1, 1))), self._form_of_independent_periods()


def _location_and_spread(fn: Distribution, transform: Transform) -> tuple[Array | float, Array | float]:
    """Any would be exact. These are near the mean and the sd of the unconstrained value, where those are known."""
    if hasattr(fn, "loc") and hasattr(fn, "scale") and (fn.support is constraints.real or type(fn) is dist.LogNormal):
        return fn.loc, fn.scale
    if isinstance(fn, dist.Gamma | dist.Beta | dist.Exponential | dist.HalfNormal):
        location = transform.inv(fn.mean)
        return location, jnp.sqrt(fn.variance) * jnp.exp(-transform.log_abs_det_jacobian(location, fn.mean))
    return 0.0, 1.0
