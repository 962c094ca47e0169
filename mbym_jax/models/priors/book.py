"""Where each prior comes from: the user, then the preset, then the default."""

from collections.abc import Mapping
from typing import Any

from mbym_jax.errors import InputError, check_choice, first_few, notice
from mbym_jax.settings import PriorSettings

# R-INLA's fixed effects, which every preset shares: a flat intercept, and precision 0.001.
PRESET_FIXED_EFFECTS = {"intercept": "flat", "fixed": "normal(0, 31.6227766)"}
PRESETS = ("inla", "bigdm", "inlamsm")
DEFAULTS = {
    "sigma": "pc(1, 0.01)",
    "sigma_u": "pc(1, 0.01)",
    "sigma_v": "pc(1, 0.01)",
    "tau_u": "pc(1, 0.01)",
    "tau_v": "pc(1, 0.01)",
    "phi": "uniform",
    "alpha": "uniform",
    "covariance": "lkj(1)",
    "correlation": None,
    "free_loadings": "normal(0, 1)",
    "size": "gamma(2, 0.1)",
}


class PriorBook:
    """Hands out priors by key and keeps a record, so that a prior which nothing used can be refused.

    Attributes
    ----------
    used
        The prior of every key that was asked for.
    """

    def __init__(self, settings: PriorSettings) -> None:
        preset = settings.preset
        if preset is not None:
            check_choice("preset", preset, PRESETS)
        self.preset = preset
        self.given = {key: value for key, value in vars(settings).items() if value is not None and key != "preset"}
        self.used: dict[str, Any] = {}
        self._from_preset: dict[str, Any] = dict(PRESET_FIXED_EFFECTS) if preset else {}
        self._unused = set(self.given)

    def add_presets(self, presets: Mapping[str, Mapping[str, Any]]) -> None:
        """Learn what each preset means for one part of the model."""
        self._from_preset |= presets.get(self.preset or "", {})

    def preset_value(self, key: str) -> Any:
        """The preset's prior for ``key``, if it has one."""
        return self._from_preset.get(key)

    def take(self, key: str, default: Any = None, shorthand: str | None = None) -> Any:
        """The prior for ``key``. ``shorthand`` is a key that sets several priors at once."""
        source = key if key in self.given else shorthand
        if source in self.given:
            self._unused.discard(source)
            value = self.given[source]
        elif key in self._from_preset:
            value = self._from_preset[key]
        else:
            value = DEFAULTS[key] if default is None else default
            if self.preset and value is not None:
                notice(f'preset = "{self.preset}" has no prior for {key} in this model, so it is the default, {value}.')
        if value is not None:
            self.used[key] = value
        return value

    def refuse_unused(self) -> None:
        """Refuse the priors that were given and that the model has no place for."""
        # One set of priors often serves several formulas.
        if "intercept" in self._unused:
            notice("The formula has no common intercept, so its prior is not used. fixed covers all other terms.")
        if "fixed" in self._unused:
            notice("The formula has no term but the intercept, so the prior fixed is not used.")
        for key in sorted(self._unused - {"intercept", "fixed"}):
            hint = f"Its priors are {first_few(self.used, 10)}."
            if key in ("sigma", "correlation") and "covariance" in self.used:
                hint = (
                    f'covariance = "{self.used["covariance"]}" covers it. To set it apart, use covariance = "lkj(1)".'
                )
            raise InputError(f"this model has no use for a prior on {key}. {hint}")
