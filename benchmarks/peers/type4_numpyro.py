"""BYM2 + RW1 + Type IV on a connected map, non-centred, for NumPyro's default NUTS.

The walks are written in their eigenvectors, so the trend is standard normal and the interaction is independent ICARs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from peers.study import Lengths, Samples
from peers.with_numpyro import run_nuts

SCALES = ("space_sigma", "trend_sigma", "both_sigma")


class Panel(NamedTuple):
    """Counts ``(period, area)``, each edge's two ends, and the graph's scale factor."""

    counts: np.ndarray
    log_expected: np.ndarray
    edges: np.ndarray
    edge_scale: float

    @property
    def walk_root(self) -> np.ndarray:
        """``H`` ``(period, period - 1)``, where ``H H'`` is the covariance of the scaled walk that sums to zero."""
        steps = np.diff(np.eye(len(self.counts)), axis=0)
        values, vectors = np.linalg.eigh(steps.T @ steps)
        root = vectors[:, 1:] / np.sqrt(values[1:])
        return root / np.exp(np.log(np.square(root).sum(axis=1)).mean() / 2)

    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        periods, areas = self.counts.shape
        fields = rng.normal(0, 0.3, (periods, areas))
        return {
            "intercept": np.log(self.counts.sum() / np.exp(self.log_expected).sum()),
            "scales": rng.uniform(0.05, 0.15, 3),
            "phi": np.array(rng.uniform(0.4, 0.7)),
            "fields": fields - fields.mean(axis=1, keepdims=True),
            "noise": rng.normal(0, 0.5, areas),
            "trend": rng.normal(0, 0.5, periods - 1),
        }


def model(panel: Panel) -> None:
    (periods, areas), root = panel.counts.shape, panel.walk_root
    intercept = numpyro.sample("intercept", dist.ImproperUniform(dist.constraints.real, (), ()))
    space, trend, both = numpyro.sample("scales", dist.Exponential(-np.log(0.01)).expand((3,)))
    phi = numpyro.sample("phi", dist.Uniform())
    fields = numpyro.sample("fields", dist.ImproperUniform(dist.constraints.zero_sum(1), (periods,), (areas,)))
    numpyro.factor(
        "icar", -0.5 * panel.edge_scale * jnp.square(fields[:, panel.edges[0]] - fields[:, panel.edges[1]]).sum()
    )
    noise = numpyro.sample("noise", dist.Normal().expand((areas,)))
    steps = numpyro.sample("trend", dist.Normal().expand((periods - 1,)))
    by_area = intercept + space * (jnp.sqrt(phi) * fields[0] + jnp.sqrt(1 - phi) * noise)
    eta = panel.log_expected + by_area + root @ (trend * steps[:, None] + both * fields[1:])
    numpyro.factor("counts", (panel.counts * eta - jnp.exp(eta)).sum())


def sample(panel: Panel, lengths: Lengths, seed: int) -> Samples:
    """The draws are those of the intercept and the hyperparameters, under the package's names."""
    constraints = dist.constraints
    supports = {"scales": constraints.positive, "phi": constraints.unit_interval, "fields": constraints.zero_sum(1)}
    samples = run_nuts(model, panel, supports, lengths, seed)
    draws = {name: samples.draws["scales"][..., at] for at, name in enumerate(SCALES)}
    return samples._replace(draws={"beta": samples.draws["intercept"], "space_phi": samples.draws["phi"], **draws})
