"""Counts that are known only for groups of neighbouring areas, and a map of risk for the areas themselves.

    python examples/grouped_counts.py

The data are simulated on North Carolina's counties. This example runs NumPyro's own NUTS, through ``mb.standardise``.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import mbym_jax as mb
from mbym_jax.distributions import BYM2, PCPhi


def model(graph: mb.Graph, expected: Any, poverty: Any, group: np.ndarray, totals: Any = None) -> None:
    """``group`` numbers each area's group from 0, and ``totals`` has a count for each group."""
    intercept = numpyro.sample("intercept", dist.Normal(0, 1))
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    sigma = numpyro.sample("sigma", dist.Exponential(4.6))
    phi = numpyro.sample("phi", PCPhi(graph))
    effect, _ = numpyro.sample("effect", BYM2(graph, sigma, phi))
    risk = numpyro.deterministic("risk", jnp.exp(intercept + slope * poverty + effect))
    in_groups = jax.ops.segment_sum(expected * risk, group, num_segments=group.max() + 1)
    numpyro.sample("totals", dist.Poisson(in_groups), obs=totals)


def neighbourhoods(graph: mb.Graph) -> np.ndarray:
    """Each area that has no group yet starts one, with those of its neighbours that have none."""
    group = np.full(graph.n, -1)
    for area in range(graph.n):
        if group[area] < 0:
            members = np.append(graph.adjacency[[area]].indices, area)
            group[members[group[members] < 0]] = group.max() + 1
    return group


def simulated(graph: mb.Graph, expected: np.ndarray, seed: int = 1) -> tuple[Any, ...]:
    """The model's arguments, with counts from known parameters."""
    given = graph, expected, np.random.default_rng(seed).standard_normal(graph.n), neighbourhoods(graph)
    truth = {"intercept": 0.0, "slope": 0.2, "sigma": 0.3, "phi": 0.6}
    trace = numpyro.handlers.trace(numpyro.handlers.seed(numpyro.handlers.substitute(model, truth), seed))
    return (*given, np.asarray(trace.get_trace(*given)["totals"]["value"]))


def main() -> None:
    table, graph = mb.load_sids()
    args = simulated(graph, 5 * table.groupby("FIPS")["EXP"].sum()[list(graph.ids)].to_numpy())
    mcmc = MCMC(
        NUTS(mb.standardise(model, args)), num_warmup=200, num_samples=1000, num_chains=2, chain_method="vectorized"
    )
    mcmc.run(jax.random.key(1), *args)
    draws = mcmc.get_samples(group_by_chain=True)
    numpyro.diagnostics.print_summary({name: draws[name] for name in ("intercept", "slope", "sigma", "phi")})


if __name__ == "__main__":
    main()
