"""``method = "auto"``: choose between the spectral sampler and the sparse one, and hand over if the choice was poor.

Whatever the method, a posterior with several modes goes to the sampler for terms, whose jumps cross between them.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from cachetools import cached

from mbym_jax.errors import InputError, notice
from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.devices import Placement
from mbym_jax.sampling.kernel import MOST_HYPERPARAMETERS, Draws, Kernel
from mbym_jax.sampling.moves.block import SpectralTuning
from mbym_jax.sampling.spectral_sampler import SpectralKernel
from mbym_jax.sampling.standard import spectral_layout
from mbym_jax.sampling.standard.spectral_frame import SpectralFrame
from mbym_jax.sampling.target.basins import Basins
from mbym_jax.sampling.target.terms_density import TermsTarget
from mbym_jax.sampling.warmup import schedule
from mbym_jax.settings import SamplerSettings

if TYPE_CHECKING:
    from mbym_jax.sampling.terms_sampler import TermsKernel

# Up to so many ``operations``, a CPU ends a spectral fit before it would have compiled and run a sparse one. With terms
# that takes longer to compile, and where jumps are weak it takes far longer to run.
SMALL, SMALL_WITH_TERMS, MIDDLING = 2e5, 5e5, 3e7
# Jumps and their warm-up slow down with the fixed effects. With 200, a spectral fit is five times quicker.
MANY_FIXED = 40
# On a small map, jumps do better than trajectories of this many steps, or than ones of which this share diverges.
SLOW_STEPS, SLOW_DIVERGENCE = 20, 0.004


@cached({}, condition=threading.Condition())
def bridge_works() -> bool:
    """Whether Numba's loops can be called from JAX. The first call finds out."""
    try:
        from mbym_jax.linalg.compiled import probe

        probe.check()
    except Exception as error:  # whatever a new release of either library may raise
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        notice(
            f"Numba's loops cannot be called from this version of JAX ({cause}). Fits will run in plain JAX, which is "
            "as exact, but far slower on a large map."
        )
        return False
    return True


def wants_plain_jax(settings: SamplerSettings) -> bool:
    """Whether the settings ask for something other than the sparse sampler's jumps, on the CPU's own terms."""
    return settings.jumps == 0 or Placement.of(settings) != Placement()


def operations(model: Model, layout: spectral_layout.SpectralLayout) -> float:
    """The multiplications in one product with the spectral sampler's bases, and one pass over the rows."""
    return layout.basis_operations + len(model.rows) * (10 + len(model.beta.sampled))


def surely_spectral(model: Model, settings: SamplerSettings) -> bool:
    """Whether a fit will start with the spectral sampler, whatever its hyperparameters."""
    if settings.method != "auto" or settings.jumps:
        return settings.method == "spectral"
    if wants_plain_jax(settings):
        return True
    if len(model.beta.sampled) >= MANY_FIXED:
        return spectral_layout.SpectralLayout.of(model).basis_operations <= MIDDLING
    if any(term.structure.has_two_scales for term in model.terms):
        return False
    small = SMALL if model.one_effect else SMALL_WITH_TERMS
    return operations(model, spectral_layout.SpectralLayout.of(model)) <= small


class AutoKernel:
    """Each stage of a run goes to the sampler whose tuning it has. ``method`` may also name one of the two."""

    def __init__(self, model: Model, method: str, max_tree_depth: int, placement: Placement, cores: int = 1) -> None:
        self._cores = cores
        self._model, self._method, self._max_tree_depth, self.placement = model, method, max_tree_depth, placement
        self.coordinates = Coordinates(model)
        self._frame = SpectralFrame(TermsTarget(model, self.coordinates))
        if not self._frame.size:
            raise InputError('with latent = "none", this formula has nothing to estimate.')
        self._once = cached({}, condition=threading.Condition())(lambda make: make())

    @property
    def spectral(self) -> SpectralKernel:
        return self._once(self._new_spectral)

    @property
    def sparse(self) -> Kernel:
        """It needs the bridge."""
        return self._once(self._new_tuned) if self._model.one_effect else self.terms

    @property
    def terms(self) -> "TermsKernel":
        """The sparse sampler for any model. It needs the bridge."""
        return self._once(self._new_terms)

    @property
    def textbook(self) -> Kernel:
        return self._once(self._new_textbook)

    def _new_spectral(self) -> SpectralKernel:
        return SpectralKernel(self._frame, self._max_tree_depth, self.placement)

    def _new_tuned(self) -> Kernel:
        from mbym_jax.sampling.tuned_sampler import TunedKernel

        nuts = self._method == "whitened_nuts"
        return TunedKernel(self._model, self._max_tree_depth, self.placement, nuts, self.coordinates)

    def _new_terms(self) -> "TermsKernel":
        from mbym_jax.sampling.terms_sampler import TermsKernel

        return TermsKernel(self._frame.target, self._max_tree_depth, self._cores)

    def _new_textbook(self) -> Kernel:
        from mbym_jax.sampling.textbook_sampler import TextbookKernel

        return TextbookKernel(self._model, self._max_tree_depth, self.placement)

    @property
    def state_types(self) -> Iterator[type]:
        """The sparse sampler's come last, so that it is loaded only for a state that is its own."""
        yield from SpectralKernel.state_types
        if bridge_works():
            yield from self.sparse.state_types
            yield from self.terms.state_types

    def _jumps_are_weak(self) -> bool:
        structures = (term.structure for term in self._model.terms)
        return len(self.coordinates.hyper) > MOST_HYPERPARAMETERS or not all(own.suits_jumps for own in structures)

    def first_choice(self, settings: SamplerSettings) -> Kernel:
        """The sampler that starts a run."""
        layout = self._frame.layout
        fits, is_open = layout.most_levels <= spectral_layout.MOST_LEVELS, self._method == "auto" and not settings.jumps
        instead_of_jumps = is_open and self._jumps_are_weak() and operations(self._model, layout) <= MIDDLING
        spectral = fits and (instead_of_jumps or surely_spectral(self._model, settings))
        if not spectral and bridge_works():
            return self.sparse
        return self.spectral if fits else self.textbook

    def _owner(self, tuning: Any) -> Kernel:
        if tuning is None:
            return self.textbook
        if isinstance(tuning, SpectralTuning):
            return self.spectral
        return self.sparse if isinstance(tuning, tuple(self.sparse.state_types)) else self.terms

    def _should_hand_over(self, settings: SamplerSettings, history: Sequence[Draws], iteration: int) -> bool:
        """The first stretch of warm-up is no guide, and after the last the sparse sampler could not be tuned."""
        if self._method != "auto" or wants_plain_jax(settings) or self._jumps_are_weak():
            return False
        if len(self._model.beta.sampled) >= MANY_FIXED:
            return False
        steps, diverged = (np.mean([own.statistics[name] for own in history]) for name in ("n_steps", "diverging"))
        in_time = iteration in self.refresh_points(settings.warmup_length)[1:-1]
        return in_time and bool(steps > SLOW_STEPS or diverged > SLOW_DIVERGENCE) and bridge_works()

    def describe(self, tuning: Any) -> dict[str, Any]:
        owner, basins = self._owner(tuning), _basins_of(tuning)
        moved = {} if owner.placement.device == self.placement.device else {"device": owner.placement.device}
        modes = {"weights": [1.0], "complete": True}
        if basins is not None:
            modes = {"weights": basins.mode_weights, "complete": bool(basins.complete)}
        return owner.describe(tuning) | moved | ({} if tuning is None else {"modes": modes})

    def refresh_points(self, warmup: int) -> list[int]:
        return schedule.refresh_points(warmup)

    def start(self, observations: Observations, settings: SamplerSettings) -> tuple[Any, list[Any]]:
        return self._start_with(self.first_choice(settings), observations, settings)

    def _start_with(
        self, kernel: Kernel, observations: Observations, settings: SamplerSettings
    ) -> tuple[Any, list[Any]]:
        """If its search finds several basins, the sampler for terms weighs them, and takes over if they matter."""
        tuning, states = kernel.start(observations, settings)
        if (hints := _basins_of(tuning)) is None:
            return tuning, states
        if not bridge_works() or not self.terms.roots.can_factorise:
            notice(f"The posterior {_shape_of(hints)}, and the sampler that is made for that cannot run here.")
            return tuning, states
        if kernel is not self.terms:
            from mbym_jax.sampling.terms_sampler import TermsTuning

            checked, its_states = self.terms.start(observations, settings, hints)
            if isinstance(checked, TermsTuning) and hints.modes[hints.of(checked.hypers.mean(axis=0), np)] == 0:
                return tuning._replace(basins=None), states
            tuning, states = checked, its_states
        notice(f"The posterior {_shape_of(_basins_of(tuning))}, so the sparse sampler's jumps sample it, on the CPU.")
        return tuning, states

    def refresh(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: Any,
        states: Sequence[Any],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[Any, list[Any]]:
        if isinstance(tuning, SpectralTuning) and self._should_hand_over(settings, history, iteration):
            tuning, states = self._start_with(self.sparse, observations, settings)
        return self._owner(tuning).refresh(observations, settings, tuning, states, history, iteration)

    def advance(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: Any,
        states: Sequence[Any],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[Any], list[Draws]]:
        states, drawn = self._owner(tuning).advance(observations, settings, tuning, states, chains, iterations, tick)
        if (basins := _basins_of(tuning)) is not None and basins.modes.any():
            for draws in drawn:
                draws.statistics["mode"] = 1 + basins.modes[basins.of(draws.theta[:, self.coordinates.hyper], np)]
        return states, drawn


def _basins_of(tuning: Any) -> Basins | None:
    return getattr(tuning, "basins", None)


def _shape_of(basins: Basins | None) -> str:
    if basins is None:
        return "has minor modes that misled the first search"
    if not basins.modes.any():
        return "has a narrow ridge where one scale takes the place of another"
    return f"has {len(basins.mode_weights)} modes"
