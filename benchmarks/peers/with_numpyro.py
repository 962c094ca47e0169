"""NumPyro's default NUTS. One compiled loop serves warm-up, sampling and all chains, each chain on its own core."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.distributions.transforms import biject_to
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy

from peers.study import FIXED_SD, Lengths, Samples, Study, joined_field

STRETCH = 50
# Each chain has a core. XLA's defaults split work over threads, which makes a step up to twice as slow, and on a large
# map the tasks that wait for a thread fill the memory.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_experimental_ynn_fusion_type": ""}


def model(study: Study) -> None:
    outcomes = len(study.counts)
    gamma = numpyro.sample("gamma", dist.ImproperUniform(dist.constraints.real_vector, (), study.to_beta.shape[:1]))
    numpyro.factor("beta", -0.5 * jnp.square(study.to_beta @ gamma / FIXED_SD).sum())
    root = jnp.diag(jnp.sqrt(numpyro.sample("diagonal", dist.Chi2(study.degrees))))
    if outcomes > 1:
        below = np.tril_indices(outcomes, -1)
        root = root.at[below].set(numpyro.sample("below", dist.Normal().expand(below[0].shape)))
    phi = numpyro.sample("phi", dist.Uniform().expand((outcomes,)))[:, None]
    parts = [
        numpyro.sample(f"field{at}", dist.ImproperUniform(dist.constraints.zero_sum(1), (outcomes,), (int(size),)))
        for at, size in enumerate(study.sizes)
    ]
    if study.islands:
        parts.append(numpyro.sample("alone", dist.Normal().expand((outcomes, study.islands))))
    field = jnp.concatenate(parts, axis=1)
    gaps = field[:, study.edges[0]] - field[:, study.edges[1]]
    numpyro.factor("icar", -0.5 * (study.edge_scale * gaps**2).sum())
    noise = numpyro.sample("noise", dist.Normal().expand(study.counts.shape))
    effect = (jnp.sqrt(phi) * root) @ field + (jnp.sqrt(1 - phi) * root) @ noise
    # XLA is faster with a stored transpose.
    eta = study.log_expected + (gamma @ np.ascontiguousarray(study.basis.T)).reshape(study.counts.shape) + effect
    numpyro.factor("counts", (study.counts * eta - jnp.exp(eta)).sum())


def sample(study: Study, lengths: Lengths, seed: int) -> Samples:
    supports = {"diagonal": dist.constraints.positive, "phi": dist.constraints.unit_interval}
    supports |= {f"field{at}": dist.constraints.zero_sum(1) for at in range(len(study.sizes))}
    samples = run_nuts(model, study, supports, lengths, seed)
    return samples._replace(draws=joined_field(study, samples.draws))


def run_nuts(
    model: Callable[[Any], None], study: Any, supports: dict[str, Any], lengths: Lengths, seed: int
) -> Samples:
    """``supports`` has those of the sites that are constrained, and ``study.start`` gives a chain's first values."""
    numpyro.enable_x64()
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    rng = np.random.default_rng(seed)

    def transform(name: str) -> Any:
        return biject_to(supports.get(name, dist.constraints.real))

    initialise, step = hmc(lambda sites: potential_energy(model, (study,), {}, sites))

    @jax.jit
    def first(start: dict[str, Any], key: Any) -> Any:
        free = {name: transform(name).inv(value) for name, value in start.items() if value.size}
        return initialise(free, lengths.warmup, rng_key=jax.random.key(key))

    def one(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        values = {name: transform(name)(value) for name, value in state.z.items()}
        values = {name: value.astype(jnp.float32) if value.ndim > 1 else value for name, value in values.items()}
        return state, values | {"steps": state.num_steps, "diverging": state.diverging}

    states = [first(study.start(rng), rng.integers(2**31)) for _ in range(lengths.chains)]
    stretch = jax.jit(lambda state: jax.lax.scan(one, state, length=STRETCH)).lower(states[0]).compile(ONE_THREAD)

    def run(chain: int, iterations: int, keep: bool) -> list[dict[str, np.ndarray]]:
        pieces = []
        for _ in range(iterations // STRETCH):
            states[chain], piece = jax.block_until_ready(stretch(states[chain]))
            pieces += [piece] * keep
        return pieces

    with ThreadPoolExecutor(lengths.chains) as pool:
        list(pool.map(lambda chain: run(chain, lengths.warmup, False), range(lengths.chains)))
        warm = time.time()
        chains = list(pool.map(lambda chain: run(chain, lengths.draws, True), range(lengths.chains)))
    seconds = time.time() - warm
    draws = {name: np.stack([np.concatenate([part[name] for part in own]) for own in chains]) for name in chains[0][0]}
    steps, divergences = draws.pop("steps").mean(), draws.pop("diverging").sum()
    return Samples(draws, warm, seconds, float(steps), int(divergences))
