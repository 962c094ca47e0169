"""What a peer is given for BYM2 + RW1 + Type IV, which it writes non-centred.

The walks are written in their eigenvectors, so the trend is standard normal and the interaction is independent ICARs.
"""

from typing import NamedTuple

import numpy as np

from peers.study import Samples

SCALES = ("space_sigma", "trend_sigma", "both_sigma")


class Panel(NamedTuple):
    """Counts ``(period, area)``, each edge's two ends and scale factor, and the components' sizes.

    The areas of each component lie together, and there are no islands.
    """

    counts: np.ndarray
    log_expected: np.ndarray
    edges: np.ndarray
    edge_scale: np.ndarray
    sizes: np.ndarray

    @property
    def walk_root(self) -> np.ndarray:
        """``H`` ``(period, period - 1)``, where ``H H'`` is the covariance of the scaled walk that sums to zero."""
        steps = np.diff(np.eye(len(self.counts)), axis=0)
        values, vectors = np.linalg.eigh(steps.T @ steps)
        root = vectors[:, 1:] / np.sqrt(values[1:])
        return root / np.exp(np.log(np.square(root).sum(axis=1)).mean() / 2)

    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        periods, areas = self.counts.shape
        fields = [rng.normal(0, 0.3, (periods, size)) for size in self.sizes]
        return {
            "intercept": np.log(self.counts.sum() / np.exp(self.log_expected).sum()),
            "scales": rng.uniform(0.05, 0.15, 3),
            "phi": np.array(rng.uniform(0.4, 0.7)),
            **{f"fields{at}": own - own.mean(axis=1, keepdims=True) for at, own in enumerate(fields)},
            "noise": rng.normal(0, 0.5, areas),
            "trend": rng.normal(0, 0.5, periods - 1),
        }


def renamed(samples: Samples) -> Samples:
    """With the draws of the intercept and the hyperparameters alone, under the package's names."""
    draws = {"beta[Intercept]": samples.draws["intercept"], "space_phi": samples.draws["phi"]}
    return samples._replace(draws=draws | {name: samples.draws["scales"][..., at] for at, name in enumerate(SCALES)})
