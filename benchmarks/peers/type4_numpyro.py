"""BYM2 + RW1 + Type IV, for NumPyro's default NUTS."""

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from peers.panel import Panel, renamed
from peers.study import Lengths, Samples
from peers.with_numpyro import run_nuts


def model(panel: Panel) -> None:
    (periods, areas), root = panel.counts.shape, panel.walk_root
    intercept = numpyro.sample("intercept", dist.ImproperUniform(dist.constraints.real, (), ()))
    space, trend, both = numpyro.sample("scales", dist.Exponential(-np.log(0.01)).expand((3,)))
    phi = numpyro.sample("phi", dist.Uniform())
    parts = [
        numpyro.sample(f"fields{at}", dist.ImproperUniform(dist.constraints.zero_sum(1), (periods,), (int(size),)))
        for at, size in enumerate(panel.sizes)
    ]
    fields = jnp.concatenate(parts, axis=1)
    gaps = fields[:, panel.edges[0]] - fields[:, panel.edges[1]]
    numpyro.factor("icar", -0.5 * (panel.edge_scale * gaps**2).sum())
    noise = numpyro.sample("noise", dist.Normal().expand((areas,)))
    steps = numpyro.sample("trend", dist.Normal().expand((periods - 1,)))
    by_area = intercept + space * (jnp.sqrt(phi) * fields[0] + jnp.sqrt(1 - phi) * noise)
    eta = panel.log_expected + by_area + root @ (trend * steps[:, None] + both * fields[1:])
    numpyro.factor("counts", (panel.counts * eta - jnp.exp(eta)).sum())


def sample(panel: Panel, lengths: Lengths, seed: int) -> Samples:
    supports = {"scales": dist.constraints.positive, "phi": dist.constraints.unit_interval}
    supports |= {f"fields{at}": dist.constraints.zero_sum(1) for at in range(len(panel.sizes))}
    return renamed(run_nuts(model, panel, supports, lengths, seed))
