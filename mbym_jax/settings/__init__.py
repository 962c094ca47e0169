"""The typed, frozen settings of a fit. ``sections.py`` declares them, and all else follows from that."""

from mbym_jax.settings.sections import DataSettings, GraphSettings, ModelSettings, PriorSettings, SamplerSettings
from mbym_jax.settings.settings import KEYS, SECTIONS, Settings

__all__ = [
    "KEYS",
    "SECTIONS",
    "DataSettings",
    "GraphSettings",
    "ModelSettings",
    "PriorSettings",
    "SamplerSettings",
    "Settings",
]
