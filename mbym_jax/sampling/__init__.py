"""The samplers: pilot, change of variables, moves, warm-up and chains."""

from mbym_jax.models.model import Model
from mbym_jax.sampling.devices import Placement
from mbym_jax.sampling.kernel import Kernel

METHODS = ("auto", "whitened_nuts", "nuts")


def default_warmup(method: str, cells: int) -> int:
    """The jump's proposal gains from every draw that it is fitted to, so small maps, where they are cheap, get more."""
    return 1000 if method == "nuts" else min(max(round(1_000_000 // cells, -2), 300), 1000)


def kernel_of(method: str, model: Model, max_tree_depth: int, placement: Placement) -> Kernel:
    """The sampler that ``method`` names. Only its own libraries are loaded."""
    if method == "nuts":
        from mbym_jax.sampling.textbook import TextbookKernel

        return TextbookKernel(model, max_tree_depth, placement)
    from mbym_jax.sampling.tuned import TunedKernel

    return TunedKernel(model, max_tree_depth, placement, nuts=method == "whitened_nuts")
