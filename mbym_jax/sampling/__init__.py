"""The samplers, each in a file of its own. docs/sampler.md defines the few words that are not the literature's.

The tuned sampler is made of these folders, each of which builds on those before it:

    target/     the posterior density, and the Gaussian approximation of the likelihood
    standard/   standard coordinates, and the sum-to-zero constraints in them
    moves/      the Hamiltonian move, the jump and its proposal, NUTS, and the iteration that they make
    warmup/     the Laplace approximation, and the fitting of the moves to draws
"""

from mbym_jax.models.model import Model
from mbym_jax.sampling.devices import Placement
from mbym_jax.sampling.kernel import Kernel
from mbym_jax.settings import SamplerSettings


def default_warmup(method: str, cells: int) -> int:
    """The jump's proposal gains from every draw that it is fitted to, so small maps, where they are cheap, get more."""
    return 1000 if method == "nuts" else min(max(round(1_000_000 // cells, -2), 300), 1000)


def kernel_of(model: Model, settings: SamplerSettings) -> Kernel:
    """The sampler that ``method`` names. Only its own libraries are loaded."""
    method, max_tree_depth, placement = settings.method, settings.max_tree_depth, Placement.of(settings)
    if method == "nuts":
        from mbym_jax.sampling.textbook_sampler import TextbookKernel

        return TextbookKernel(model, max_tree_depth, placement)
    from mbym_jax.sampling.tuned_sampler import TunedKernel

    return TunedKernel(model, max_tree_depth, placement, nuts=method == "whitened_nuts")
