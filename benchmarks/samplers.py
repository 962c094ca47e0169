"""The tuned sampler against NumPyro's own NUTS, on the same model, priors and cores.

    MBYM_DATA=... python benchmarks/samplers.py [sids] [valencia] [nyc] [spain]

Run it with nothing else running. Each fit has a process of its own, so that its peak memory is its own, and
compiles afresh. The measure is the smallest bulk ESS, for each second of sampling.
"""

import argparse
import logging
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

import mbym_jax as mb

import references

FITS = {"sids": "sids_mbym_sparse", "valencia": "valencia_mbym_sparse", "nyc": "nyc_bym2", "spain": "spain"}
# Warm-up and draws. On Spain both are shortened, or NUTS alone would take an hour.
LENGTHS = {"auto": (300, 1000), "nuts": (1000, 1000)}
SPAIN_LENGTHS = {"auto": (120, 240), "nuts": (200, 400)}


def measure(name: str, method: str, chains: int, seed: int) -> dict[str, Any]:
    logging.getLogger("mbym_jax").disabled = True
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    warmup, draws = (SPAIN_LENGTHS if name == "spain" else LENGTHS)[method]
    settings = {"preset": "bigdm", "method": method, "chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    fit = mb.fit(**references.arguments(FITS[name]) | settings, progress=False)
    statistics = fit.idata["sample_stats"]
    return {
        **fit.convergence.figures,
        **fit.run["seconds"],
        "steps": float(statistics["n_steps"].mean()),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=list(FITS))
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print("| Data | Method | ESS | ESS/s | Ratio | Areas' ESS/s | R-hat | Steps | Warm-up s | Sampling s | Peak GB |")
    print("|---" * 11 + "|")
    for name in options.data:
        runs = {}
        for method in ("nuts", "auto"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                runs[method] = run = pool.submit(measure, name, method, options.chains, options.seed).result()
            run["rate"] = run["parameters_ess_bulk"] / run["sampling"]
            print(
                f"| {name} | `{method}` | {run['parameters_ess_bulk']:.0f} | {run['rate']:.3g} "
                f"| {run['rate'] / runs['nuts']['rate']:.1f} | {run['areas_ess_bulk'] / run['sampling']:.3g} "
                f"| {run['parameters_r_hat']:.3f} | {run['steps']:.0f} | {run['warmup']:.0f} | {run['sampling']:.0f} "
                f"| {run['memory']:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
