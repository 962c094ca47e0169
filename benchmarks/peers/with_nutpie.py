"""PyMC, compiled by Numba and sampled by nutpie with its default adaptation."""

import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform

from peers.study import FIXED_SD, Lengths, Samples, Study, joined_field


def model(study: Study) -> pm.Model:
    outcomes = len(study.counts)
    with pm.Model(check_bounds=False) as built:
        gamma = pm.Flat("gamma", shape=len(study.to_beta))
        pm.Potential("beta", -0.5 * pt.square(study.to_beta @ gamma / FIXED_SD).sum())
        root = pt.sqrt(pm.ChiSquared("diagonal", study.degrees)) * np.eye(outcomes)
        if outcomes > 1:
            below = np.tril_indices(outcomes, -1)
            root = root[below].set(pm.Normal("below", shape=len(below[0])))
        phi = pm.Uniform("phi", shape=outcomes)[:, None]
        parts = [
            pm.Flat(f"field{at}", shape=(outcomes, int(size)), default_transform=ZeroSumTransform([-1]))
            for at, size in enumerate(study.sizes)
        ]
        if study.islands:
            parts.append(pm.Normal("alone", shape=(outcomes, study.islands)))
        field = pt.concatenate(parts, axis=1)
        # Numba fuses a vector's gather into its loop, and not a matrix's.
        ends = (study.edges[:, None] + study.counts.shape[1] * np.arange(outcomes)[:, None]).reshape(2, -1)
        gaps = field.ravel()[ends[0]] - field.ravel()[ends[1]]
        pm.Potential("icar", -0.5 * (np.tile(study.edge_scale, outcomes) * gaps**2).sum())
        noise = pm.Normal("noise", shape=study.counts.shape)
        effect = (pt.sqrt(phi) * root) @ field + (pt.sqrt(1 - phi) * root) @ noise
        eta = study.log_expected + (study.basis @ gamma).reshape(study.counts.shape) + effect
        pm.Potential("counts", (study.counts * eta - pt.exp(eta)).sum())
    return built


def sample(study: Study, lengths: Lengths, seed: int) -> Samples:
    samples = run_nuts(model(study), study, lengths, seed)
    return samples._replace(draws=joined_field(study, samples.draws))


def run_nuts(built: pm.Model, study: Any, lengths: Lengths, seed: int) -> Samples:
    """``study.start`` gives the chains' first values."""
    start = {name: value for name, value in study.start(np.random.default_rng(seed)).items() if np.size(value)}
    compiled = nutpie.compile_pymc_model(built, initial_points=start, jitter_rvs=set())
    warm_at, done_at = {}, {}

    def watch(chains: list) -> None:
        for at, chain in enumerate(chains):
            if chain.finished_draws >= lengths.warmup:
                warm_at.setdefault(at, (time.time(), chain.runtime_ms, chain.total_num_steps))
            done_at[at] = chain.runtime_ms, chain.total_num_steps

    trace = nutpie.sample(
        compiled,
        draws=lengths.draws,
        tune=lengths.warmup,
        chains=lengths.chains,
        cores=lengths.chains,
        seed=seed,
        save_warmup=False,
        progress_bar=False,
        progress_callback=watch,
        progress_rate=20,
    )
    steps = trace["sample_stats"]["n_steps"].values
    # Progress comes at intervals, so it gives the time of a step, which the exact count then multiplies.
    step_ms = [(done_at[at][0] - ms) / (done_at[at][1] - taken) for at, (_, ms, taken) in sorted(warm_at.items())]
    seconds = np.mean(step_ms * steps.sum(axis=1)) / 1000
    draws = {name: trace["posterior"][name].values for name in start}
    divergences = int(trace["sample_stats"]["diverging"].sum())
    warm = max(moment for moment, *_ in warm_at.values())
    return Samples(draws, warm, float(seconds), float(steps.mean()), divergences)
