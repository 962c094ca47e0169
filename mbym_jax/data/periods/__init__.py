"""From periods and bands of age, as people write them, to positions in time.

A column is read as a whole: a spelling counts only if it fits every cell, and two that fit must agree.
"""

from mbym_jax.data.periods.choosing import misfit, read_column
from mbym_jax.data.periods.formats import read_stated
from mbym_jax.data.periods.spellings import MONTHS, plain
from mbym_jax.data.periods.units import AmbiguousError, Timeline, timeline

__all__ = ["MONTHS", "AmbiguousError", "Timeline", "misfit", "plain", "read_column", "read_stated", "timeline"]
