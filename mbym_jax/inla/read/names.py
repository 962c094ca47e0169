"""R-INLA's built-in models and families, and the names that its C code gives their hyperparameters."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Scale(NamedTuple):
    """From ``theta`` to a parameter of ours, the log slope of that, and the way back."""

    value: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]
    theta: Callable[[np.ndarray], np.ndarray]


SD = Scale(lambda x: np.exp(-x / 2), lambda x: -x / 2, lambda sd: -2 * np.log(sd))
LOG = Scale(np.exp, lambda x: x, np.log)
LOGIT = Scale(special.expit, lambda x: special.log_expit(x) + special.log_expit(-x), special.logit)
ODDS_AGAINST = Scale(lambda x: special.expit(-x), LOGIT.log_slope, lambda share: -special.logit(share))


class Slot(NamedTuple):
    """A hyperparameter: its label in results, less "for term", and our name for it."""

    label: str
    ours: str
    scale: Scale


class BuiltIn(NamedTuple):
    """A model: our ``latent`` for it, its hyperparameters in R-INLA's order, and the default of ``constr``."""

    latent: str
    slots: tuple[Slot, ...]
    constrained: bool = False


_SIGMA = Slot("log precision", "sigma", SD)
_BYM = (Slot("log precision (iid component)", "sigma_v", SD), Slot("log precision (spatial component)", "sigma_u", SD))
GENERIC0, GENERIC1, GENERIC2 = (f"Generic{number} model" for number in range(3))
BESAG_PROPER = "Proper version of Besags ICAR model"
MODELS = {
    "IID model": BuiltIn("iid", (_SIGMA,)),
    "Besags ICAR model": BuiltIn("icar", (_SIGMA,), True),
    GENERIC0: BuiltIn("icar", (_SIGMA,)),
    "BYM model": BuiltIn("bym", _BYM, True),
    "BYM2 model": BuiltIn("bym2", (_SIGMA, Slot("logit phi", "phi", LOGIT)), True),
    # tau (I - beta C / max eig C), which is Leroux's model when C is a positive multiple of I - (D - W).
    GENERIC1: BuiltIn("leroux", (_SIGMA, Slot("beta_intern", "alpha", LOGIT))),
    # tau (D - W + d I): Leroux's model with alpha = 1 / (1 + d) and sigma^2 = alpha / tau.
    BESAG_PROPER: BuiltIn("leroux", (_SIGMA, Slot("log diagonal", "alpha", ODDS_AGAINST))),
    f"{BESAG_PROPER} version 2": BuiltIn("leroux", (_SIGMA, Slot("logit lambda", "alpha", LOGIT))),
    GENERIC2: BuiltIn("generic2", (Slot("log precision-cmatrix", "tau_v", LOG), Slot("h2-intern", "h2", LOGIT))),
}
FAMILIES = {"nbinomial": "negative_binomial", "normal": "gaussian", "xpoisson": "poisson"}
LINKS = {"poisson": "log", "negative_binomial": "log", "binomial": "logit", "gaussian": "identity"}
FAMILY_SLOTS = {
    "gaussian": Slot("log precision for the gaussian observations", "noise", SD),
    "negative_binomial": Slot("log size for the nbinomial observations", "size", LOG),
}


def is_custom(model: str) -> bool:
    """Whether the model is written in R or C by its user, and so only numbers its hyperparameters."""
    return model.lower().startswith(("rgeneric", "cgeneric"))


def split(name: str) -> tuple[str, str | None]:
    """A hyperparameter's label and term: "Logit phi for id" is ``("logit phi", "id")``. A family's has no term."""
    match = re.fullmatch(r"(.+?) for (\S+)( \(\w+ component\))?", name.strip())
    if match is None or "zero-" in match[1]:
        return name.lower().replace(" (1/overdispersion)", ""), None
    return (match[1] + (match[3] or "")).lower().replace("(idd ", "(iid "), match[2]


def number_of(label: str) -> int | None:
    """The 3 of "theta3"."""
    return int(label[5:]) if re.fullmatch(r"theta\d+", label) else None
