"""Where each prior comes from: the user, then the preset, then the default."""

from collections.abc import Mapping
from typing import Any

from mbym_jax.errors import InputError, check_choice, first_few, nearest, notice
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
    "rho": "pc(0.9, 0.1)",
    "d": "gamma(1, 1)",
    "loading": "normal(1, 1)",
}

# The table of ``priors`` that holds those of the families' parameters, unless the formula has a term of that name.
OF_FAMILY = "family"
# These parameters of families also have a key of their own.
FAMILY_KEYS = ("size", "noise", "zero_probability", "overdispersion", "shape", "concentration")


class PriorBook:
    """Hands out priors by key and keeps a record, so that a prior which nothing used can be refused.

    A term's book looks at the term's own priors first, and then at the bare ones, which all terms share.

    Attributes
    ----------
    used
        The prior of every key that was asked for. Those of the terms are under ``"priors"``.
    """

    def __init__(self, settings: PriorSettings, term: str | None = None, whole: "PriorBook | None" = None) -> None:
        preset = settings.preset
        if preset is not None:
            check_choice("preset", preset, PRESETS)
        self.preset, self._settings, self._whole = preset, settings, whole
        bare = {key: value for key, value in vars(settings).items() if key not in ("preset", "priors")}
        stated = bare if term is None else (settings.priors or {}).get(term, {})
        self.given = {key: value for key, value in stated.items() if value is not None}
        self.used: dict[str, Any] = {}
        self._owner = "this model" if term is None else f'the term "{term}"'
        self._from_preset: dict[str, Any] = dict(PRESET_FIXED_EFFECTS) if preset else {}
        self._unused = set(self.given)
        self._of_terms: dict[str, PriorBook] = {}
        self._family_parameters: list[str] = []

    def of_term(self, name: str) -> "PriorBook":
        """The book of one term of the formula."""
        book = self._of_terms[name] = PriorBook(self._settings, name, self)
        self.used.setdefault("priors", {})[name] = book.used
        return book

    @property
    def _given_to_family(self) -> Mapping[str, object]:
        if OF_FAMILY in self._of_terms:
            return {}
        return (self._settings.priors or {}).get(OF_FAMILY, {})

    def of_family(self, name: str, default: object, in_inla: str | None) -> Any:
        """Return the prior of a family's parameter. The books of the terms must have been handed out by now.

        A ``default`` that is not text is a part of a user's family, and so is not recorded here.
        """
        self._family_parameters.append(name)
        value = self._given_to_family.get(name)
        if name in FAMILY_KEYS and name in self.given:
            if value is not None:
                raise InputError(f"{name} has a prior under its own key and another under priors.family. Keep one.")
            value = self.stated(name)
        if value is None and not isinstance(default, str):
            return default
        if value is None:
            value = in_inla if self.preset == "inla" else None
        if value is None:
            value = default
            if self.preset:
                notice(
                    f'preset = "{self.preset}" has no prior for {name} in this model, so it is the default, {value}.'
                )
        if name in FAMILY_KEYS:
            self.used[name] = value
        else:
            self.used.setdefault("priors", {}).setdefault(OF_FAMILY, {})[name] = value
        return value

    def add_presets(self, presets: Mapping[str, Mapping[str, Any]]) -> None:
        """Learn what each preset means for one part of the model."""
        self._from_preset |= presets.get(self.preset or "", {})

    def preset_value(self, key: str) -> Any:
        """The preset's prior for ``key``, if it has one."""
        return self._from_preset.get(key)

    def stated(self, key: str, shorthand: str | None = None) -> Any:
        """The user's prior for ``key``, if there is one. It counts as used."""
        for source in (key, shorthand):
            if source in self.given:
                self._unused.discard(source)
                return self.given[source]
        return self._whole and self._whole.stated(key, shorthand)

    def take(self, key: str, default: Any = None, shorthand: str | None = None, like: str | None = None) -> Any:
        """The prior for ``key``.

        ``shorthand`` is a key that sets several priors at once. The preset and the default are those of ``like``.
        """
        value, usual = self.stated(key, shorthand), like or key
        if value is None and usual in self._from_preset:
            value = self._from_preset[usual]
        elif value is None:
            value = DEFAULTS[usual] if default is None else default
            if self.preset and value is not None:
                notice(
                    f'preset = "{self.preset}" has no prior for {key} in {self._owner}, so it is the default, {value}.'
                )
        if value is not None:
            self.used[key] = value
        return value

    def refuse_unused(self) -> None:
        """Refuse the priors that were given and that the model has no place for."""
        # One set of priors often serves several formulas.
        spared = set() if self._whole else {"intercept", "fixed"}
        if "intercept" in self._unused & spared:
            notice("The formula has no common intercept, so its prior is not used. fixed covers all other terms.")
        if "fixed" in self._unused & spared:
            notice("The formula has no term but the intercept, so the prior fixed is not used.")
        for name in () if self._whole else self._settings.priors or ():
            if name == OF_FAMILY and name not in self._of_terms:
                self._refuse_unused_by_family()
                continue
            if name not in self._of_terms:
                has = f"Its terms are {first_few(self._of_terms, 10)}" if self._of_terms else "It has no such terms"
                like = nearest(name, [*self._of_terms, *vars(self._settings)])
                raise InputError(f'priors names "{name}"{like}, which the formula lacks. {has}.')
            self._of_terms[name].refuse_unused()
        by_terms = [key for book in self._of_terms.values() for key in book.used]
        for key in sorted(self._unused - spared):
            if key in by_terms:
                notice(f"Each term has a prior of its own for {key}, so the common one is not used.")
                continue
            keys = dict.fromkeys(name for name in [*self.used, *by_terms] if name != "priors")
            hint = f"Its priors are {first_few(keys, 10)}."
            if key in ("sigma", "correlation") and "covariance" in self.used:
                hint = (
                    f'covariance = "{self.used["covariance"]}" covers it. To set it apart, use covariance = "lkj(1)".'
                )
            like = nearest(key, keys) if self._whole else ""
            raise InputError(f"{self._owner} has no use for a prior on {key}{like}. {hint}")

    def _refuse_unused_by_family(self) -> None:
        known = self._family_parameters
        for name in self._given_to_family:
            if name not in known:
                has = f"Its parameters are {first_few(known, 10)}" if known else "It has no parameters"
                raise InputError(f'priors.family names "{name}"{nearest(name, known)}, which the family lacks. {has}.')
