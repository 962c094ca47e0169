"""Go on from a finished fit: from its chains' last state, or else from a fresh warm-up."""

import io
from collections.abc import Mapping
from itertools import chain

import xarray as xr

from mbym_jax._version import __version__
from mbym_jax.data.predictor import Variables
from mbym_jax.errors import InputError, reading
from mbym_jax.results.chain_record import ChainRecord
from mbym_jax.results.draws import variables_of
from mbym_jax.results.stored.lazy import followed_by
from mbym_jax.runs.chains import Frontier
from mbym_jax.runs.continuing.checkpoint import UnknownLayoutError, load_tree, tree_to_bytes
from mbym_jax.sampling.auto_sampler import AutoKernel

# Raise this whenever a sampler's stored state changes its fields or their meaning.
STATE_LAYOUT = 1


def state_of(frontier: Frontier) -> bytes:
    """Return the contents of ``sampler.npz``."""
    return tree_to_bytes({"layout": STATE_LAYOUT, "frontier": frontier})


def frontier_of(earlier: ChainRecord, kernel: AutoKernel) -> Frontier | None:
    """Return where the chains of ``earlier`` stopped, or None if it has no state that today's sampler wrote."""
    if earlier.sampler_state is None or earlier.run["versions"]["mbym_jax"] != __version__:
        return None
    with reading("sampler.npz", "the state of a sampler"):
        try:
            stored = load_tree(io.BytesIO(earlier.sampler_state), chain([Frontier], kernel.state_types))
        except UnknownLayoutError:
            return None
    return stored["frontier"] if isinstance(stored, dict) and stored["layout"] == STATE_LAYOUT else None


def check_one_mode(earlier: ChainRecord, mode_weights: list[float]) -> None:
    """Refuse to go on from a fresh warm-up where the earlier draws cannot be told apart by its modes."""
    if len(mode_weights) > 1 or "mode" in earlier.statistics:
        raise InputError(
            "this fit cannot be extended: its posterior has several modes, and its draws come from another version "
            "of the sampler, which may have missed one. Fit the model again, with more draws."
        )


def after(
    before: ChainRecord, groups: Mapping[str, xr.Dataset], terms: Variables
) -> tuple[dict[str, xr.Dataset], Variables]:
    """Put new ``groups`` without terms, and new ``terms``, behind the draws of ``before``.

    A statistic that only one of their samplers gives is NaN in the other's draws.
    """
    earlier, old = {"posterior": before.parameters, "sample_stats": before.statistics}, variables_of(before.posterior)
    later = {name: group.assign_coords(draw=group["draw"] + before.length) for name, group in groups.items()}
    return (
        {name: xr.concat([earlier[name], group], "draw", data_vars="all") for name, group in later.items()},
        {name: (dims, followed_by(old[name][1], values)) for name, (dims, values) in terms.items()},
    )
