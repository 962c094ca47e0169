"""What ``sample`` and ``standardise`` share: tracing the model, and saying when its coordinates suit it badly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from mbym_jax.errors import notice
from mbym_jax.runs.chains import Frontier
from mbym_jax.sampling import thresholds
from mbym_jax.sampling.devices import on_host
from mbym_jax.sampling.moves.hamiltonian import INTEGRATION_TIME
from mbym_jax.traced.call import ModelCall
from mbym_jax.traced.model import TracedModel
from mbym_jax.traced.roles import UserModel


@contextmanager
def apart_from_single_precision() -> Iterator[None]:
    """Clear JAX's caches before and after work in double precision, if the user works in single.

    JAX keeps the precision that it gave a NumPy array for as long as any traced program holds it. An array that the
    model closes over would otherwise enter this work in single precision, or the user's next program in double.
    """

    def clear() -> None:
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            jax.clear_caches()
            gc.collect()

    clear()
    try:
        yield
    finally:
        clear()


def traced(call: ModelCall) -> TracedModel:
    """Return the model as the samplers take it. A run that resumes must find the same, whatever the number of cores."""
    with on_host(), threadpool_limits(1):
        return TracedModel(UserModel(call))


def notice_if_slow(model: TracedModel, frontier: Frontier) -> None:
    """Say so if warm-up has left the chains with steps so small that a draw takes many gradients."""
    gradients = INTEGRATION_TIME / np.median([state.step_size for state in frontier.states])
    if gradients <= thresholds.SLOW_STEPS:
        return
    cause = "Its posterior is far from normal, given the hyperparameters."
    if model.user.names("factor"):
        cause = "Where you can, write a likelihood as numpyro.sample with obs=, since a factor hides its shape."
    notice(
        f"The standard coordinates suit this model badly, so sampling will be slow, though still exact: a draw "
        f"takes about {gradients:.0f} gradients, where 5 are usual. {cause}"
    )
