"""What an R-INLA fit holds, from a saved object or from its tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mbym_jax.errors import InputError
from mbym_jax.inla.read.from_r import read_saved_object
from mbym_jax.inla.read.from_tables import read_folder, read_frames
from mbym_jax.inla.read.saved_fit import SavedFit


def read_inla(result: Any, name: str | None = None) -> SavedFit:
    """From an R file, a folder of CSV tables, or a mapping of data frames."""
    if isinstance(result, Mapping):
        return read_frames(result)
    if not isinstance(result, str | Path):
        raise InputError(f"the INLA result must be a path or a dict of data frames, not {type(result).__name__}.")
    if Path(result).is_dir():
        return read_folder(Path(result))
    if Path(result).suffix.lower() == ".csv":
        raise InputError(f"{result} is one table. Give the folder that holds all of R-INLA's tables.")
    return read_saved_object(Path(result), name)
