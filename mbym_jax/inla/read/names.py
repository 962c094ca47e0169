"""The names that R-INLA's C code gives to hyperparameters, and the scales on which it holds them."""

import re
from typing import NamedTuple

import numpy as np

from mbym_jax.models.priors.internal import InternalScale

SD, LOG, LOGIT, PLAIN = (InternalScale(link) for link in ("sd", "log", "logit", "identity"))


def correlation_scale(levels: int) -> InternalScale:
    """Return the scale ``log((1 + (levels - 1) rho) / (1 - rho))`` of a correlation between so many levels."""
    return InternalScale("logit", -1 / (levels - 1), float(np.log(levels - 1)))


class ThetaScale(NamedTuple):
    """The scale of a parameter of ours that is ``scale.value(sign * theta + shift)`` for R-INLA's ``theta``."""

    scale: InternalScale
    shift: float = 0.0
    sign: float = 1.0

    def value(self, theta: np.ndarray) -> np.ndarray:
        """Take ``theta`` to our parameter."""
        return self.scale.value(self.sign * theta + self.shift)

    def log_slope(self, theta: np.ndarray) -> np.ndarray:
        """Return ``log |d value / d theta|``."""
        return self.scale.log_slope(self.sign * theta + self.shift)

    def theta(self, value: np.ndarray) -> np.ndarray:
        """Take our parameter to ``theta``."""
        return self.sign * (self.scale.theta(value) - self.shift)


# For each parameter of our families, R-INLA's scale and a pattern that its label holds.
FAMILY_PARAMETERS = {
    "size": (LOG, "log size for"),
    "zero_probability": (LOGIT, "zero-probability.*_[01]"),
    "zero_power": (LOG, "zero-probability.*_2|alpha.intern for zero-inflated"),
    "overdispersion": (LOGIT, "for the betabinomial observations|rho_intern for zero-inflated"),
    "noise": (SD, "for the (gaussian|lognormal|student-t) observations"),
    "df": (InternalScale("log", low=2.0), "dof_intern for student-t"),
    "shape": (LOG, "for the gamma observations"),
    "concentration": (LOG, "for the beta observations"),
}
# For each label of a built-in model's hyperparameter, the parameters of ours that it can be.
TERM_PARAMETERS = {
    "log precision": {"sigma": ThetaScale(SD)},
    "log precision (iid component)": {"sigma_v": ThetaScale(SD)},
    "log precision (spatial component)": {"sigma_u": ThetaScale(SD)},
    "logit phi": {"phi": ThetaScale(LOGIT)},
    "logit lambda": {"alpha": ThetaScale(LOGIT)},
    "beta_intern": {"alpha": ThetaScale(LOGIT)},
    # besagproper's tau (D - W + d I) is Leroux's model with alpha = 1 / (1 + d) and sigma^2 = alpha / tau.
    "log diagonal": {"d": ThetaScale(LOG), "alpha": ThetaScale(LOGIT, sign=-1.0)},
    "rho_intern": {"rho": ThetaScale(correlation_scale(2))},
    "log precision-cmatrix": {"tau_v": ThetaScale(LOG)},
    "h2-intern": {"h2": ThetaScale(LOGIT)},
}
BESAG_PROPER = "Proper version of Besags ICAR model"


def is_custom(model: str) -> bool:
    """Tell whether the model is written in R or C by its user, and so only numbers its hyperparameters."""
    return model.lower().startswith(("rgeneric", "cgeneric"))


def split(name: str) -> tuple[str, str | None]:
    """Split a name such as "Logit phi for id" into its label and its term. A family's has no term."""
    match = re.fullmatch(r"(.+?) for (\S+)( \(\w+ component\))?", name.strip())
    if match is None or "zero-" in match[1] or match[2].startswith("student-t"):
        return name.lower().replace(" (1/overdispersion)", ""), None
    return (match[1] + (match[3] or "")).lower().replace("(idd ", "(iid "), match[2]


def number_of(label: str) -> int | None:
    """Return the number of a label such as "theta3", or None if it has none."""
    return int(label[5:]) if re.fullmatch(r"theta\d+", label) else None
