"""From INLA's internal ``theta`` to the hyperparameters that people read.

Models written in R (``rgeneric``) only number their hyperparameters, and each package has its own order and transforms.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

from mbym_jax.errors import InputError, check_choice
from mbym_jax.inla.read.names import SD
from mbym_jax.settings import ModelSettings, Settings

Values = dict[str, np.ndarray]
LAYOUTS = ("inlamsm", "bigdm", "note", "none")


class Layout(NamedTuple):
    """A package's ``theta``: ``shares`` logits of ``share`` first, then the covariance in the form ``matrix``."""

    package: str
    share: str | None
    shares: int
    matrix: str
    outcomes: int

    @property
    def size(self) -> int:
        """The length of ``theta``."""
        p = self.outcomes
        return self.shares + {"precisions": p, "loadings": p * p}.get(self.matrix, p * (p + 1) // 2)

    def __str__(self) -> str:
        matrix = {
            "precisions": "log precisions",
            "correlations": "log precisions, then logit((correlation + 1) / 2)",
            "cholesky": "the log diagonal of the covariance's Cholesky factor, then its lower entries",
            "loadings": "the entries of M by column",
        }[self.matrix]
        return f'"{self.package}": ' + (f"logit {self.share}, then {matrix}" if self.shares else matrix)

    def values(self, theta: np.ndarray, share_range: tuple[float, float], joint: bool) -> Values:
        """From points ``(point, theta)``. Without ``joint``, only what depends on one entry of ``theta`` is given."""
        p, rest, found = self.outcomes, theta[:, self.shares :], {}
        columns, rows = np.triu_indices(p, 1)  # R fills a lower triangle by column
        if self.share and (joint or self.matrix != "loadings"):
            shares = share_range[0] + np.diff(share_range) * expit(theta[:, : self.shares])
            found[self.share] = -np.sort(-shares) if self.matrix == "loadings" else shares
        matrix = np.zeros((len(theta), p, p))
        if self.matrix in ("precisions", "correlations"):
            found["sigma"] = SD.value(rest[:, :p])
            if self.matrix == "correlations":
                matrix[:, rows, columns] = 2 * expit(rest[:, p:]) - 1
                found["correlation"] = matrix
            return found
        if self.matrix == "loadings":
            matrix = rest.reshape(-1, p, p)
        else:
            matrix[:, rows, columns], matrix[:, np.arange(p), np.arange(p)] = rest[:, p:], np.exp(rest[:, :p])
        if not joint:
            return found | ({"cholesky": matrix} if self.matrix == "cholesky" else {})
        covariance = matrix @ matrix.mT
        sigma = np.sqrt(covariance.diagonal(0, 1, 2))
        return found | {"sigma": sigma, "correlation": covariance / sigma[:, None] / sigma[..., None]}


def candidates(posterior: xr.Dataset, model: ModelSettings) -> dict[str, Layout]:
    """The layouts in which a package has the fitted model."""
    p = posterior.sizes["outcome"]
    share = next((name for name in ("phi", "alpha") if name in posterior), None)
    shares = int(np.prod(posterior[share].shape[2:])) if share else 0
    matrices = {}
    if model.loadings == "free":
        matrices["inlamsm"] = "loadings"
    elif model.correlated is False:
        matrices["inlamsm"] = "precisions"
    elif model.correlated:
        matrices["inlamsm"] = "correlations"
    # bigDM gives each factor its own alpha, so it has no model with one alpha for all.
    if "covariance" in posterior and model.loadings != "free" and (share != "alpha" or shares == p):
        matrices["note" if share == "phi" else "bigdm"] = "cholesky"
    return {package: Layout(package, share, shares, matrix, p) for package, matrix in matrices.items()}


def choose_layout(posterior: xr.Dataset, settings: Settings, count: int, asked: str | None) -> Layout | None:
    """The layout of ``count`` numbered hyperparameters, or None if no package has that many for the fitted model."""
    fitting = {name: own for name, own in candidates(posterior, settings.model).items() if own.size == count}
    if asked is not None:
        check_choice("layout", asked, LAYOUTS)
        twin = {"note": "bigdm", "bigdm": "note"}.get(asked, asked)  # the note took bigDM's order
        if not (layout := fitting.get(asked) or fitting.get(twin)):
            raise InputError(f'layout = "{asked}" does not give the fitted model {count} hyperparameters, as INLA has.')
        return layout
    if len(fitting) > 1:
        # A preset is the user's own word for which package the fit is meant to repeat.
        if settings.priors.preset in fitting:
            return fitting[settings.priors.preset]
        raise InputError(
            f"INLA's {count} hyperparameters are only numbered, and could be in the layout "
            f"{' or '.join(map(str, fitting.values()))}. Say which with --layout (layout= in Python)."
        )
    return next(iter(fitting.values()), None)
