"""BYM2 + RW1 + Type IV in PyMC, for nutpie."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform

from peers.panel import Panel, renamed
from peers.study import Lengths, Samples
from peers.with_nutpie import run_nuts


def model(panel: Panel) -> pm.Model:
    periods, areas = panel.counts.shape
    with pm.Model(check_bounds=False) as built:
        intercept, phi = pm.Flat("intercept"), pm.Uniform("phi")
        scales = pm.Exponential("scales", -np.log(0.01), shape=3)
        parts = [
            pm.Flat(f"fields{at}", shape=(periods, int(size)), default_transform=ZeroSumTransform([-1]))
            for at, size in enumerate(panel.sizes)
        ]
        fields = pt.concatenate(parts, axis=1)
        # Numba fuses a vector's gather into its loop, and not a matrix's.
        ends = (panel.edges[:, None] + areas * np.arange(periods)[:, None]).reshape(2, -1)
        gaps = fields.ravel()[ends[0]] - fields.ravel()[ends[1]]
        pm.Potential("icar", -0.5 * (np.tile(panel.edge_scale, periods) * gaps**2).sum())
        noise, steps = pm.Normal("noise", shape=areas), pm.Normal("trend", shape=periods - 1)
        by_area = intercept + scales[0] * (pt.sqrt(phi) * fields[0] + pt.sqrt(1 - phi) * noise)
        eta = (
            panel.log_expected + by_area + pt.dot(panel.walk_root, scales[1] * steps[:, None] + scales[2] * fields[1:])
        )
        pm.Potential("counts", (panel.counts * eta - pt.exp(eta)).sum())
    return built


def sample(panel: Panel, lengths: Lengths, seed: int) -> Samples:
    return renamed(run_nuts(model(panel), panel, lengths, seed))
