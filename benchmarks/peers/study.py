"""What a peer is given and what it returns. Nothing here imports the package, so peers do not pay for its start-up."""

from typing import NamedTuple

import numpy as np

FIXED_SD = 1000**0.5
PARAMETERS = ("gamma", "diagonal", "below", "phi")


class Study(NamedTuple):
    """Counts ``(outcome, area)``, with the areas of each component together and the islands last.

    Attributes
    ----------
    basis, to_beta
        ``X beta = basis gamma`` and ``beta = to_beta gamma``. The columns of ``basis`` are orthogonal.
    edges, edge_scale
        The two ends of each edge, and the scale factor of its component.
    sizes
        Of the components that are not islands.
    """

    counts: np.ndarray
    log_expected: np.ndarray
    basis: np.ndarray
    to_beta: np.ndarray
    edges: np.ndarray
    edge_scale: np.ndarray
    sizes: np.ndarray

    @property
    def islands(self) -> int:
        return self.counts.shape[1] - int(self.sizes.sum())

    @property
    def degrees(self) -> np.ndarray:
        """Of the chi-squared variables on the diagonal of Bartlett's factor of a Wishart(p + 2, I)."""
        return len(self.counts) + 2.0 - np.arange(len(self.counts))

    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Least squares for the fixed effects, and a small effect."""
        outcomes = len(self.counts)
        ratio, weight = (np.log(self.counts + 0.5) - self.log_expected).ravel(), np.sqrt(self.counts + 0.5).ravel()
        start = {
            "gamma": np.linalg.lstsq(self.basis * weight[:, None], ratio * weight)[0],
            "diagonal": rng.uniform(0.05, 0.15, outcomes),
            "below": rng.uniform(-0.05, 0.05, outcomes * (outcomes - 1) // 2),
            "phi": rng.uniform(0.4, 0.7, outcomes),
            "noise": rng.normal(0, 0.5, self.counts.shape),
            "alone": rng.normal(0, 0.5, (outcomes, self.islands)),
        }
        for at, size in enumerate(self.sizes):
            field = rng.normal(0, 0.3, (outcomes, size))
            start[f"field{at}"] = field - field.mean(axis=1, keepdims=True)
        return start


class Lengths(NamedTuple):
    """``thin`` applies to the draws that are stored."""

    chains: int
    warmup: int
    draws: int
    thin: int = 1


class Samples(NamedTuple):
    """Draws ``(chain, draw, ...)`` of ``PARAMETERS``, ``field`` and ``noise``.

    Attributes
    ----------
    warm
        The ``time.time`` at which warm-up ended.
    seconds
        Of sampling alone.
    """

    draws: dict[str, np.ndarray]
    warm: float
    seconds: float
    steps: float
    divergences: int


def joined_field(study: Study, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """``draws``, with the components' fields as one."""
    names = [f"field{at}" for at in range(len(study.sizes))] + ["alone"] * bool(study.islands)
    return {"field": np.concatenate([draws.pop(name) for name in names], axis=-1), **draws}


def reported(study: Study, draws: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The parameters under the package's names, and the log risks ``(chain, draw, cell)``."""
    outcomes, phi = len(study.counts), draws["phi"]
    root = np.sqrt(draws["diagonal"])[..., None] * np.eye(outcomes)
    if outcomes > 1:
        root[(..., *np.tril_indices(outcomes, -1))] = draws["below"]
    covariance = root @ root.mT
    sigma = np.sqrt(covariance.diagonal(0, -2, -1))
    parameters = {"beta": draws["gamma"] @ study.to_beta.T, "sigma": sigma, "phi": phi, "covariance": covariance}
    parameters["correlation"] = covariance / sigma[..., None] / sigma[..., None, :]
    risks = (np.sqrt(phi)[..., None] * root).astype(np.float32) @ draws["field"].astype(np.float32, copy=False)
    risks += (np.sqrt(1 - phi)[..., None] * root).astype(np.float32) @ draws["noise"].astype(np.float32, copy=False)
    risks = risks.reshape(*phi.shape[:2], -1)
    risks += draws["gamma"].astype(np.float32) @ study.basis.T.astype(np.float32)
    return parameters, risks
