"""The samplers, each in a file of its own. docs/sampler.md defines the few words that are not the literature's.

The tuned sampler is made of these folders, each of which builds on those before it:

    target/     the posterior density, and the Gaussian approximation of the likelihood
    standard/   standard coordinates, and the sum-to-zero constraints in them
    moves/      the Hamiltonian move, the jump and its proposal, NUTS, and the iteration that they make
    warmup/     the Laplace approximation, and the fitting of the moves to draws
"""

from dataclasses import replace

from mbym_jax.errors import InputError, notice
from mbym_jax.models.model import Model
from mbym_jax.sampling.devices import Placement
from mbym_jax.sampling.kernel import Kernel
from mbym_jax.settings import SamplerSettings


def default_warmup(method: str, cells: int) -> int:
    """The jump's proposal gains from every draw that it is fitted to, so small maps, where they are cheap, get more."""
    return 1000 if method == "nuts" else min(max(round(1_000_000 // max(cells, 1), -2), 300), 1000)


def suited_to(model: Model, settings: SamplerSettings) -> SamplerSettings:
    """``settings``, with a ``method`` that can run ``model`` where they ask."""
    if model.one_effect or settings.method == "nuts":
        return settings
    if settings.method == "whitened_nuts" or settings.jumps == 0:
        raise InputError(
            "With terms in the formula, the tuned sampler moves the hyperparameters by jumps alone, so it has no "
            '"whitened_nuts" and no jumps = 0. Use method = "auto", or method = "nuts".'
        )
    if Placement.of(settings) == Placement():
        return settings
    notice(
        "With terms in the formula, the tuned sampler runs on the CPU alone, in double precision and with parallel "
        'chains. So this fit uses method = "nuts", which needs far more gradients.'
    )
    return replace(settings, method="nuts")


def kernel_of(model: Model, settings: SamplerSettings) -> Kernel:
    """The sampler that ``method`` names. Only its own libraries are loaded."""
    method, max_tree_depth, placement = settings.method, settings.max_tree_depth, Placement.of(settings)
    if method == "nuts":
        from mbym_jax.sampling.textbook_sampler import TextbookKernel

        return TextbookKernel(model, max_tree_depth, placement)
    if not model.one_effect:
        from mbym_jax.sampling.terms_sampler import TermsKernel

        return TermsKernel(model, max_tree_depth)
    from mbym_jax.sampling.tuned_sampler import TunedKernel

    return TunedKernel(model, max_tree_depth, placement, nuts=method == "whitened_nuts")
