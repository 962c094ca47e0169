"""The distributions inside a hand-written NumPyro model.

    python examples/own_model.py

Both periods of the SIDS data share one BYM2 map of risk, and the second adds a smooth change to it.
"""

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import mbym_jax as mb
from mbym_jax.distributions import BYM2, ICAR, NonCentred, PCPhi


@numpyro.handlers.reparam(config={"shared": NonCentred(), "change": NonCentred()})
def model(graph: mb.Graph, expected: jax.Array, deaths: jax.Array) -> None:
    """``expected`` and ``deaths`` are (period, county)."""
    intercept = numpyro.sample("intercept", dist.Normal(0, 1).expand([2]))
    sigma = numpyro.sample("sigma", dist.Exponential(4.6))
    phi = numpyro.sample("phi", PCPhi(graph))
    sigma_change = numpyro.sample("sigma_change", dist.Exponential(4.6))

    shared, _ = numpyro.sample("shared", BYM2(graph, sigma, phi))
    change = numpyro.sample("change", ICAR(graph, sigma_change))
    log_risk = intercept[:, None] + jnp.stack([shared, shared + change])
    numpyro.sample("deaths", dist.Poisson(expected * jnp.exp(log_risk)), obs=deaths)


def main() -> None:
    numpyro.enable_x64()
    table, graph = mb.load_sids()
    by_period = table.pivot(index="PERIOD", columns="FIPS")
    expected, deaths = (by_period[name][list(graph.ids)].to_numpy(float) for name in ("EXP", "SID"))

    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=2, chain_method="vectorized")
    mcmc.run(jax.random.key(1), graph, expected, deaths)
    draws = mcmc.get_samples(group_by_chain=True)
    numpyro.diagnostics.print_summary({name: draws[name] for name in ("intercept", "sigma", "phi", "sigma_change")})


if __name__ == "__main__":
    main()
