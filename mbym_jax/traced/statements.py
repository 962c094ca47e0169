"""Run a user's NumPyro function with its latent sites at given values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from mbym_jax.errors import InputError
from mbym_jax.linalg import AnyArray
from mbym_jax.models.latent_gaussian import HANDLERS
from mbym_jax.traced.latent_sites import EffectSite, LatentSite, LevelsSite, effect_in

Message = dict[str, Any]
Arrays = Mapping[str, AnyArray]


class Point(NamedTuple):
    """A value for every site that is not observed.

    Attributes
    ----------
    free
        The unconstrained values of the sites that have few levels.
    parts
        The field and any noise of each ``LatentSite``.
    shifts
        What is added to some of their effects. Derivatives are taken by these, and the posterior has none.
    """

    free: Arrays
    parts: Mapping[str, Sequence[AnyArray]]
    shifts: Arrays = {}  # noqa: RUF012 (it is never changed)


class Evaluated(NamedTuple):
    """One statement. ``fn`` is None for a deterministic one."""

    fn: Distribution | None
    value: Any
    scale: Any = None
    log_jacobian: Array | float = 0.0

    def log_density(self) -> Array:
        """Return that of the value, or of the variable that it was made from."""
        assert self.fn is not None
        log_prob = self.fn.log_prob(self.value)
        return jnp.sum(log_prob if self.scale is None else self.scale * log_prob) + self.log_jacobian


def distribution_of(message: Message) -> Distribution:
    """Return that of a sample statement, for all that it draws."""
    return message["fn"].expand_by(message["kwargs"].get("sample_shape", ()))


class Placing(Messenger):
    """Gives each statement its value from a ``Point``, and keeps it in ``sites``.

    Parameters
    ----------
    observed
        Values in place of those that the model observes.
    """

    def __init__(self, latent: Sequence[LatentSite], point: Point, observed: Arrays | None = None) -> None:
        super().__init__()
        self._latent = {name: site for site in latent for name in site.statements}
        self._point, self._observed = point, observed or {}
        self._pending_shift: Array | None = None
        self.sites: dict[str, Evaluated] = {}
        self.placed: list[str] = []

    def places(self, message: Message) -> bool:
        """Whether the point has the value of this statement."""
        is_open = message["type"] == "sample" and message["value"] is None
        return is_open and (message["name"] in self._latent or message["name"] in self._point.free)

    def process_message(self, message: Message) -> None:
        if self.places(message):
            self.placed.append(message["name"])
            found = self._placed(message["name"], distribution_of(message), message["scale"])
        elif message["type"] == "sample":
            value = self._observed.get(message["name"], message["value"])
            found = Evaluated(message["fn"], value, message["scale"])
        elif message["type"] == "deterministic":
            shift, self._pending_shift = self._pending_shift, None
            found = Evaluated(None, message["value"] if shift is None else message["value"] + shift)
        else:
            return
        self.sites[message["name"]], message["value"] = found, found.value

    def _placed(self, name: str, fn: Distribution, scale: Any) -> Evaluated:
        site, log_jacobian = self._latent.get(name), jnp.zeros(())
        if isinstance(site, EffectSite):
            return Evaluated(fn, self._effect(site, name, fn))
        if isinstance(site, LevelsSite):
            _check_shape(name, fn, site.arranged.shape)
            free, log_jacobian = site.free(fn, self._point.parts[name][0] + self._point.shifts.get(name, 0.0))
        else:
            free = jnp.asarray(self._point.free[name])
            _check_shape(name, fn, free.shape)
        transform = biject_to(fn.support)
        value = transform(free)
        return Evaluated(fn, value, scale, log_jacobian + jnp.sum(transform.log_abs_det_jacobian(free, value)))

    def _effect(self, site: EffectSite, name: str, fn: Distribution) -> Array:
        """``NonCentred`` samples the parts, and its next statement is the deterministic effect."""
        parts, shift = self._point.parts[site.name], self._point.shifts.get(site.name)
        if name != site.name:
            return site.arranged(parts[1])
        effect = effect_in(fn)
        if effect is None or not site.is_like(EffectSite(name, fn)):
            raise _changed(name)
        moved = None if shift is None else site.moved_by(effect, shift)
        if site.is_split:
            self._pending_shift = moved
            return site.arranged(parts[0])
        return site.value(effect, parts) if moved is None else site.value(effect, parts) + moved


def _check_shape(name: str, fn: Distribution, shape: tuple[int, ...]) -> None:
    if biject_to(fn.support).inverse_shape(fn.shape()) != shape:
        raise _changed(name)


def _changed(name: str) -> InputError:
    return InputError(
        f'the site "{name}" has another shape or structure than it had when the model was standardised. '
        "Call standardise again, with these arguments."
    )


def evaluate(
    call: Callable[[], object], latent: Sequence[LatentSite], point: Point, observed: Arrays | None = None
) -> dict[str, Evaluated]:
    """Return every statement of a model, which no handler outside it sees."""
    placing = Placing(latent, point, observed)
    with HANDLERS, handlers.block(), placing:
        call()
    return placing.sites
