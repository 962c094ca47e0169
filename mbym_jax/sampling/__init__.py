"""The samplers: pilot, change of variables, jump, warm-up and chains."""

from collections.abc import Callable

from mbym_jax.models.model import Model
from mbym_jax.sampling.kernel import Kernel
from mbym_jax.sampling.textbook import TextbookKernel
from mbym_jax.sampling.tuned import TunedKernel

METHODS: dict[str, Callable[[Model, int], Kernel]] = {"auto": TunedKernel, "nuts": TextbookKernel}
