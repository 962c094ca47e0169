"""Stan's default NUTS, through pystan.

Writing draws through pystan takes longer than making them, which CmdStan users do not wait for. So sampling is
timed apart: a second run, which stores nothing, gives the time of a leapfrog step, and the steps that the first run
took multiply it. Warm-up stores nothing, so its time is that of Stan's own log.
"""

import re
import time
from functools import reduce
from pathlib import Path
from string import Template

import httpstan.cache
import numpy as np
import stan
import stan.fit

from peers.study import FIXED_SD, Lengths, Samples, Study, joined_field


def program(components: int) -> str:
    declarations = (f"array[p] sum_to_zero_vector[sizes[{at + 1}]] field{at};" for at in range(components))
    parts = [f"field{at}[j]" for at in range(components)]
    return Template(Path(__file__).with_name("mbym.stan").read_text()).substitute(
        components=components,
        declarations="\n  ".join(declarations),
        column=reduce(lambda rest, part: f"append_row({part}, {rest})", reversed(parts), "alone[j]"),
    )


def sample(study: Study, lengths: Lengths, seed: int) -> Samples:
    (outcomes, areas), rng = study.counts.shape, np.random.default_rng(seed)
    data = {
        "p": outcomes,
        "n": areas,
        "terms": len(study.to_beta),
        "edges": len(study.edge_scale),
        "islands": study.islands,
        "counts": study.counts.ravel().astype(int),
        "log_expected": study.log_expected.ravel(),
        "basis": study.basis,
        "to_beta": study.to_beta,
        "one": study.edges[0] + 1,
        "other": study.edges[1] + 1,
        "edge_root": np.sqrt(study.edge_scale),
        "degrees": study.degrees,
        "fixed_sd": FIXED_SD,
        "sizes": study.sizes,
    }
    began = time.time()
    built = stan.build(program(len(study.sizes)), data, random_seed=seed)
    building, record = time.time() - began, httpstan.cache.model_directory(built.model_name) / "seconds"
    if not record.exists():
        record.write_text(str(building))
    starts = [study.start(rng) for _ in range(lengths.chains)]
    starts = [
        {name: (value.T if name == "noise" else value).tolist() for name, value in start.items() if value.size}
        for start in starts
    ]
    began = time.time()
    length = {"num_warmup": lengths.warmup, "num_samples": lengths.draws, "num_thin": lengths.thin}
    fit = built.sample(num_chains=lengths.chains, init=starts, **length)

    depth, steps = 5, float(fit["n_leapfrog__"].mean())
    count = max(1_000_000 // study.counts.size, 20)
    # So high a target makes the steps tiny, and every tree then grows to its full depth.
    stopwatch = {"num_warmup": 15, "delta": 0.99999, "num_samples": count, "num_thin": count, "max_depth": depth}
    timed = built.sample(num_chains=lengths.chains, init=starts, **stopwatch)
    if (timed["n_leapfrog__"] != 2**depth - 1).any():
        raise RuntimeError("the run that times a step did not take the steps that it should")
    seconds = _logged(timed, b"Sampling") / (count * (2**depth - 1)) * steps * lengths.draws

    def by_chain(name: str) -> np.ndarray:
        values = fit[name]
        return np.moveaxis(values.reshape(*values.shape[:-1], -1, lengths.chains), (-1, -2), (0, 1))

    draws = {name: by_chain(name) for name in starts[0]}
    draws["noise"] = draws["noise"].mT
    warm = began + _logged(fit, b"Warm-up") + float(record.read_text()) - building
    return Samples(joined_field(study, draws), warm, seconds, steps, int(fit["divergent__"].sum()))


def _logged(fit: stan.fit.Fit, phase: bytes) -> float:
    """The mean over chains of a phase's seconds."""
    return np.mean([float(re.search(rb"([\d.]+) seconds \(%s\)" % phase, log)[1]) for log in fit.stan_outputs])
