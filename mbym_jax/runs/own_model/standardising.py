"""A user's NumPyro model in the spectral sampler's standard coordinates, for any sampler to run."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, constraints
from numpyro.primitives import Messenger
from threadpoolctl import threadpool_limits

from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.linalg.constants import viewed
from mbym_jax.runs.chains import Chains
from mbym_jax.runs.own_model.preparing import apart_from_single_precision, notice_if_slow, traced
from mbym_jax.sampling.auto_sampler import AutoKernel
from mbym_jax.sampling.devices import on_host
from mbym_jax.sampling.moves.block import SpectralTuning
from mbym_jax.sampling.standard.spectral_frame import SpectralFrame
from mbym_jax.settings.settings import sampler_settings
from mbym_jax.traced.call import ModelCall
from mbym_jax.traced.model import TracedModel
from mbym_jax.traced.statements import Message, Placing, Point

SITE = "standard"
PILOT = {"chains": 2, "warmup": 400, "jumps": 0}


@apart_from_single_precision()
def standardise(call: ModelCall, seed: int, progress: bool) -> Callable[..., Any]:
    """Warm the spectral sampler up on the model, and keep the coordinates that it ends with."""
    settings, model = sampler_settings(PILOT | {"seed": seed}), traced(call)
    if SITE in model.user.found:
        raise InputError(f'the standardised model needs the name "{SITE}" for its own site. Rename yours.')
    with on_host(), threadpool_limits(1):
        kernel, observations = AutoKernel(model, settings).spectral, model.observations()
        chains = Chains(kernel, observations, settings, model.size, progress=progress)
        try:
            frontier = chains.warm_up()
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"the pilot run broke down ({error}). Check that the model's priors and offsets are on the scale of "
                "its data."
            ) from error
    notice_if_slow(model, frontier)
    if frontier.tuning.basins is not None:
        notice(
            "The posterior may have several modes or a narrow ridge, which NUTS cannot cross, and R-hat may not show "
            "it. Use mb.sample, which can."
        )
    return in_standard_coordinates(call.model, model, kernel.frame, frontier.tuning)


def _mapping(
    model: TracedModel, frame: SpectralFrame, tuning: SpectralTuning
) -> Callable[[Array], tuple[Point, Array]]:
    """From standard coordinates to the model's unknowns, with the log Jacobian up to a constant."""
    with on_host():
        held = jax.device_get((model.observations(), tuning._replace(basins=None)))

    @jax.jit
    def mapped(position: Array) -> tuple[Point, Array]:
        observations, tuning = jax.tree.map(lambda array: jnp.asarray(viewed(array)), held)
        with handlers.block(), jax.default_matmul_precision("highest"):
            hyper, log_stretch = tuning.hyperparameters(position, frame.target.coordinates.long_tailed)
            given, _ = frame.target.given(hyper)
            fixed, parts, log_jacobian = frame.latent(observations, tuning.pilot, given, position[len(hyper) :])
        return model.point(fixed, hyper, jnp.concatenate(parts)), log_stretch + log_jacobian

    return mapped


class _Standard(Distribution):
    """The coordinates. Their prior is the model's own, which is known only once the model has run at their value.

    So ``log_density`` is filled in afterwards. A ``factor`` would do, but ArviZ would take it for an observation.
    """

    support = constraints.real_vector
    pytree_data_fields = ("log_density",)

    def __init__(self, size: int) -> None:
        self.log_density: Array | float = 0.0
        super().__init__((), (size,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Near the posterior, for a sampler to start from."""
        return jax.random.normal(key, self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        return jnp.broadcast_to(self.log_density, jnp.shape(value)[:-1])


class _Watching(Messenger):
    """Tells whether a site ``was_drawn`` because no handler gave it a value, as when NumPyro draws from the prior.

    Only then does NumPyro replace the site's ``intermediates``.
    """

    def process_message(self, message: Message) -> None:
        self._intermediates = message["intermediates"]

    def postprocess_message(self, message: Message) -> None:
        self.was_drawn = message["intermediates"] is not self._intermediates


class _MadeDeterministic(Placing):
    """To the handlers outside it, the sites that it places are deterministic."""

    def process_message(self, message: Message) -> None:
        is_placed = self.places(message)
        super().process_message(message)
        if is_placed:
            kept = {key: message[key] for key in ("name", "value", "cond_indep_stack")}
            message.clear()
            message.update(kept, type="deterministic")


def in_standard_coordinates(
    function: Callable[..., Any], model: TracedModel, frame: SpectralFrame, tuning: SpectralTuning
) -> Callable[..., Any]:
    """The density is that of the user's function with the arguments of each call. Only the map is the pilot's."""
    mapped, size = _mapping(model, frame, tuning), len(tuning.centre) + frame.size

    @wraps(function, updated=())
    def standard(*args: Any, **kwargs: Any) -> Any:
        coordinates, watching = _Standard(size), _Watching()
        with watching:
            position = numpyro.sample(SITE, coordinates)
        if watching.was_drawn:
            return function(*args, **kwargs)
        point, log_jacobian = mapped(position)
        placing = _MadeDeterministic(model.user.latent, point)
        with placing:
            returned = function(*args, **kwargs)
        if absent := [name for name in model.user.names("unknown") if name not in placing.placed]:
            raise InputError(
                f"with these arguments the model does not sample {first_few(absent)}, as it did when it was "
                "standardised. Call standardise again, with these arguments."
            )
        coordinates.log_density = log_jacobian + sum(model.user.log_priors(point, placing.sites))
        return returned

    return standard
