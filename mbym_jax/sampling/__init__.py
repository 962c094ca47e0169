"""The samplers, each in a file of its own. docs/sampler.md defines the few words that are not the literature's.

The sparse and the spectral sampler are made of these folders, each of which builds on those before it:

    target/     the posterior density, and the Gaussian approximation of the likelihood
    standard/   standard coordinates, and the sum-to-zero constraints in them
    moves/      the Hamiltonian move, the jump and its proposal, NUTS, and the iteration that they make
    warmup/     the search for modes, their Laplace approximation, and the fitting of the moves to draws
"""

import math
from dataclasses import replace

from mbym_jax.errors import InputError, notice
from mbym_jax.models.model import Model
from mbym_jax.sampling.auto_sampler import AutoKernel, surely_spectral, wants_plain_jax
from mbym_jax.sampling.devices import Placement, usable_cores
from mbym_jax.sampling.kernel import MANY_CHAINS, Kernel
from mbym_jax.sampling.standard import spectral_layout
from mbym_jax.settings import SamplerSettings

WORTH_THREADS = 50_000


def default_warmup(model: Model, settings: SamplerSettings) -> int:
    """Many chains tune together, so each needs less."""
    if settings.method == "nuts":
        return 1000
    if surely_spectral(model, settings):
        return 200 if settings.chains >= MANY_CHAINS else 400
    return sparse_warmup(model)


def sparse_warmup(model: Model) -> int:
    """The jump's proposal gains from every draw that it is fitted to, so small maps, where they are cheap, get more."""
    return min(max(round(1_000_000 // max(math.prod(model.shape), 1), -2), 300), 1000)


def suited_to(model: Model, settings: SamplerSettings) -> SamplerSettings:
    """``settings``, with a ``method`` and ``jumps`` that can run ``model`` where they ask."""
    method, elsewhere = settings.method, Placement.of(settings) != Placement()
    if not model.one_effect and (method == "whitened_nuts" or (method == "sparse" and wants_plain_jax(settings))):
        raise InputError(
            "With terms in the formula, the sparse sampler moves the hyperparameters by jumps alone, on the CPU, in "
            f'double precision and with parallel chains. So method = "{method}" cannot run as asked. Use "auto".'
        )
    if method == "auto" and elsewhere and settings.jumps and not model.one_effect:
        notice("With terms in the formula, jumps run only with the CPU's own settings. So this fit makes none.")
        settings = replace(settings, jumps=None)
    if not surely_spectral(model, settings):
        return settings
    levels = spectral_layout.SpectralLayout.of(model).most_levels
    if levels <= spectral_layout.MOST_LEVELS:
        return settings
    cause = (
        f"a dense basis for {levels:,} levels is too large for the spectral sampler, whose limit is "
        f"{spectral_layout.MOST_LEVELS:,}."
    )
    if method == "spectral":
        raise InputError(f'{cause} Use method = "auto".')
    method, jumps = ("whitened_nuts", 0) if model.one_effect else ("nuts", None)
    notice(
        f'{cause.capitalize()} So this fit uses method = "{method}", which stays on the device too, but needs far '
        "more gradients."
    )
    return replace(settings, method=method, jumps=jumps)


def cores_for_each(model: Model, settings: SamplerSettings) -> int:
    """The cores that one chain may take. On a small map, a thread would take longer to start than its work does."""
    return max(usable_cores() // settings.chains, 1) if math.prod(model.shape) >= WORTH_THREADS else 1


def kernel_of(model: Model, settings: SamplerSettings) -> Kernel:
    """The sampler that ``method`` names. Only its own libraries are loaded."""
    method, max_tree_depth, placement = settings.method, settings.max_tree_depth, Placement.of(settings)
    if method == "nuts":
        from mbym_jax.sampling.textbook_sampler import TextbookKernel

        return TextbookKernel(model, max_tree_depth, placement)
    return AutoKernel(model, method, max_tree_depth, placement, cores_for_each(model, settings))
