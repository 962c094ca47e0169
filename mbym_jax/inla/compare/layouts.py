"""From INLA's internal ``theta`` to the hyperparameters that people read.

Models written in R (``rgeneric``) only number their hyperparameters, and each package has its own order and transforms.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mbym_jax.errors import InputError
from mbym_jax.inla.read.names import SD

Values = dict[str, np.ndarray]
LAYOUTS = ("inlamsm", "bigdm", "note", "none")


class ThetaLayout(NamedTuple):
    """A package's ``theta``: ``shares`` logits of ``share`` first, then the covariance in the form ``matrix``."""

    package: str
    share: str | None
    shares: int
    matrix: str
    outcomes: int

    @property
    def size(self) -> int:
        """Return the length of ``theta``."""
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
        """Turn points ``(point, theta)`` into our variables. Without ``joint``, each may depend on one entry only."""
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


def candidates(sizes: Mapping[str, int], options: Mapping[str, object], outcomes: int) -> dict[str, ThetaLayout]:
    """List the layouts in which a package has a term with these ``options`` and ``sizes`` of its hyperparameters."""
    share = next((name for name in ("phi", "alpha") if name in sizes), None)
    shares, has_free_loadings = sizes[share] if share else 0, options.get("loadings") == "free"
    matrices = {}
    if has_free_loadings:
        matrices["inlamsm"] = "loadings"
    elif "correlated" in options:
        matrices["inlamsm"] = "correlations" if options["correlated"] else "precisions"
    # bigDM gives each factor its own alpha, so it has no model with one alpha for all.
    if "covariance" in sizes and not has_free_loadings and (share != "alpha" or shares == outcomes):
        matrices["note" if share == "phi" else "bigdm"] = "cholesky"
    return {package: ThetaLayout(package, share, shares, matrix, outcomes) for package, matrix in matrices.items()}


def choose_layout(
    layouts: Mapping[str, ThetaLayout], count: int, asked: str | None, preset: str | None
) -> ThetaLayout | None:
    """Choose the layout of ``count`` numbered hyperparameters. It is None if no package has that many."""
    fitting = {package: layout for package, layout in layouts.items() if layout.size == count}
    if asked is not None:
        twin = {"note": "bigdm", "bigdm": "note"}.get(asked, asked)  # the note took bigDM's order
        if not (layout := fitting.get(asked) or fitting.get(twin)):
            raise InputError(f'layout = "{asked}" does not give the fitted model {count} hyperparameters, as INLA has.')
        return layout
    if len(fitting) > 1:
        # A preset is the user's own word for which package the fit is meant to repeat.
        if preset in fitting:
            return fitting[preset]
        raise InputError(
            f"INLA's {count} hyperparameters are only numbered, and could be in the layout "
            f"{' or '.join(map(str, fitting.values()))}. Say which with --layout (layout= in Python)."
        )
    return next(iter(fitting.values()), None)
