"""A covariate that is measured with error, and whose true values vary smoothly over the map.

    python examples/measurement_error.py

A regression on the measurements would draw the slope towards zero. The data are simulated on North Carolina's counties.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

import mbym_jax as mb
from mbym_jax.distributions import BYM2, PCPhi


def model(graph: mb.Graph, expected: Any, error_sd: float, measured: Any = None, cases: Any = None) -> None:
    """Each array has a value for each area, in the graph's order."""
    mean_exposure = numpyro.sample("mean_exposure", dist.Normal(0, 1))
    exposure_sigma = numpyro.sample("exposure_sigma", dist.Exponential(1))
    exposure_phi = numpyro.sample("exposure_phi", PCPhi(graph))
    pattern, _ = numpyro.sample("pattern", BYM2(graph, exposure_sigma, exposure_phi))
    exposure = numpyro.deterministic("exposure", mean_exposure + pattern)
    numpyro.sample("measured", dist.Normal(exposure, error_sd), obs=measured)

    intercept = numpyro.sample("intercept", dist.Normal(0, 1))
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    sigma = numpyro.sample("sigma", dist.Exponential(4.6))
    phi = numpyro.sample("phi", PCPhi(graph))
    effect, _ = numpyro.sample("effect", BYM2(graph, sigma, phi))
    numpyro.sample("cases", dist.Poisson(expected * jnp.exp(intercept + slope * exposure + effect)), obs=cases)


def simulated(graph: mb.Graph, expected: np.ndarray, seed: int = 1) -> tuple[Any, ...]:
    """The model's arguments, with measurements and counts from known parameters."""
    truth = {"mean_exposure": 0.0, "exposure_sigma": 1.0, "exposure_phi": 0.7}
    truth |= {"intercept": 0.0, "slope": 0.3, "sigma": 0.3, "phi": 0.6}
    trace = numpyro.handlers.trace(numpyro.handlers.seed(numpyro.handlers.substitute(model, truth), seed))
    sites = trace.get_trace(graph, expected, 0.5)
    return graph, expected, 0.5, np.asarray(sites["measured"]["value"]), np.asarray(sites["cases"]["value"])


def main() -> None:
    table, graph = mb.load_sids()
    expected = 5 * table.groupby("FIPS")["EXP"].sum()[list(graph.ids)].to_numpy()
    fit = mb.sample(model, args=simulated(graph, expected))
    print(fit)
    fit.plot_map("exposure").savefig("true_exposure.png")


if __name__ == "__main__":
    main()
