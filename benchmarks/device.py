"""The spectral sampler as an accelerator runs it: vectorized chains and no jumps.

    MBYM_DATA=... python benchmarks/device.py [valencia] [nyc] [ohio] [--device gpu] [--chains 64 --draws 100]

For each precision it prints the gradients for each effective draw, and the largest gap to an independent run in Monte
Carlo errors. Then come XLA's counts for a batch of 64 chains, and the time that they imply for an A100.
"""

import argparse
import logging
import re
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
import term_references

import mbym_jax as mb
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.devices import on_host
from mbym_jax.sampling.standard.spectral_frame import SpectralFrame, numbered
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.warmup.spectral_pilot import PilotFitter
from mbym_jax.settings import Settings

import references

BATCH = 64
# NVIDIA's figures for an A100 of 40 GB, in single precision without tensor cores. The launch of a kernel is a guess.
OPERATIONS_PER_SECOND, BYTES_PER_SECOND, SECONDS_PER_KERNEL = 19.5e12, 1555e9, 5e-6


def arguments(name: str) -> dict[str, Any]:
    if name == "ohio":
        return term_references.ohio_arguments()
    return references.arguments({"valencia": "valencia_mbym_sparse", "nyc": "nyc_bym2"}[name])


def reference(name: str) -> pd.DataFrame:
    """``mean`` and ``mcse_mean`` by Stan, by the long run of NumPyro, or for New York by the sparse sampler."""
    if name == "valencia":
        return references.stan_on_valencia()
    if name == "ohio":
        return pd.read_csv(term_references.ohio_folder() / "parameters.csv", index_col="variable")[1:]
    return mb.fit(**arguments(name), method="sparse", progress=False).summary()


def counts(name: str) -> tuple[float, float, int]:
    """The operations, bytes and kernels of one gradient of a batch in single precision, as compiled for the CPU."""
    given = arguments(name)
    _, dataset, model = prepare(Settings.from_keywords({"file": given.pop("graph"), **given}))
    with on_host():
        frame, observations = SpectralFrame(Target(model)), numbered(model.observations(dataset))
        shared = jax.device_get((observations, PilotFitter(frame).first(observations)))
    gradient = jax.vmap(jax.value_and_grad(frame.log_density, (2, 3), has_aux=True), (None, None, 0, 0))
    own = (np.zeros((BATCH, size), np.float32) for size in (len(frame.target.coordinates.hyper), frame.size))
    # The library that this option leaves out hides its operations from the count.
    compiled = jax.jit(gradient).lower(*shared, *own).compile({"xla_cpu_experimental_ynn_fusion_type": ""})
    cost, entry = compiled.cost_analysis(), compiled.as_text().partition("\nENTRY")[2]
    return cost["flops"], cost["bytes accessed"], len(re.findall(r" (?:fusion|dot|custom-call|while|copy)\(", entry))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=["valencia", "nyc", "ohio"])
    parser.add_argument("--device", default="cpu")
    for key, default in (("chains", 4), ("warmup", 200), ("draws", 500)):
        parser.add_argument(f"--{key}", type=int, default=default)
    settings = vars(parser.parse_args())
    logging.getLogger("mbym_jax").disabled = True
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    for name in settings.pop("data"):
        expected = reference(name)
        for precision in ("float64", "float32"):
            given = arguments(name) | settings | {"chain_method": "vectorized", "jumps": 0, "precision": precision}
            fit = mb.fit(**given, progress=False)
            summary, statistics = fit.summary().query("sd > 0"), fit.idata["sample_stats"]
            ess, ours = summary["ess_bulk"].min(), summary.loc[expected.index]
            gradients = float(statistics["n_steps"].sum()) / ess
            gap = ((ours["mean"] - expected["mean"]) / np.hypot(ours["mcse_mean"], expected["mcse_mean"])).abs().max()
            cells = (
                f"{gradients:.1f}",
                f"{ess:,.0f}",
                f"{summary['r_hat'].max():.3f}",
                int(statistics["diverging"].sum()),
            )
            rate = ess / fit.run["seconds"]["sampling"]
            print(
                "|", " | ".join(map(str, (name, precision, *cells, f"{gap:.1f}", f"{rate:.3g} ESS/s"))), "|", flush=True
            )
        operations, traffic, kernels = counts(name)
        seconds = operations / OPERATIONS_PER_SECOND + traffic / BYTES_PER_SECOND + kernels * SECONDS_PER_KERNEL
        share = gradients / BATCH
        cells = (
            f"{share * operations / 1e6:,.0f} M",
            f"{share * traffic / 1e6:.1f} MB",
            kernels,
            f"{1e3 * seconds:.2f} ms",
        )
        print(
            "|", " | ".join(map(str, (name, *cells, f"{1 / (share * seconds):,.0f} ESS/s, estimated"))), "|", flush=True
        )


if __name__ == "__main__":
    main()
