"""Whether the draws of a run will have room, said before it starts."""

from pathlib import Path

from mbym_jax.errors import InputError, notice
from mbym_jax.results.stored import lazy
from mbym_jax.results.stored.scratch import free_disk
from mbym_jax.runs.machine.memory import memory_limit
from mbym_jax.settings import SamplerSettings


def check_room(sampler: SamplerSettings, values: int, pieces: Path | None, have: int) -> None:
    """Warn a run that can resume, and refuse one that would be lost.

    A draw has so many ``values``, and the chains ``have`` so many draws already.
    """
    each = lazy.SINGLE.itemsize * values * sampler.chains
    old, new = (each * count // (sampler.thin_terms or 1) for count in (have, max(sampler.draws - have, 0)))
    needed, free = new, free_disk(pieces)
    if pieces is not None:
        # New draws are held as pieces, by level, and in posterior.nc.
        needed = 3 * new + (old if have else each * sampler.warmup_length)
        free += sum(path.stat().st_size for path in pieces.iterdir())
    if needed <= free:
        return
    short = f"needs about {needed / 2**30:,.1f} GB of disk for its draws, and {free / 2**30:,.1f} GB are free"
    if pieces is not None:
        notice(f"This run {short}. If the disk fills up, make room and repeat the command. thin_terms needs less.")
    elif 2 * needed > memory_limit():
        raise InputError(f"this run {short} for temporary files. Set thin_terms, or set out to a folder with room.")
