"""The default sampler against NumPyro, PyMC with nutpie, and Stan, on the same cores, model and priors.

    pip install ".[peers]"  # on Python 3.12, for pystan
    MBYM_DATA=... python benchmarks/samplers.py FOLDER [sids] [valencia] [nyc] [spain]

Run it with nothing else running. Each run has a process of its own and empty caches of compiled code, and leaves its
figures in FOLDER, where a second call finds them. With --device gpu, it also measures the sampler on a GPU.
"""

import argparse
import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import references
from peers.study import Lengths, Study, reported

FITS = {"sids": "sids_mbym_sparse", "valencia": "valencia_mbym_sparse", "nyc": "nyc_bym2", "spain": "spain"}
MODEL = {"latent": "mbym", "preset": "bigdm"}
PEERS = ("numpyro", "nutpie", "stan")
CHAINS, ENOUGH = 2, 400
# The least ESS of many areas comes out too low in a short run, so all have one length. Stan's draws are thinned, as
# writing them is slow.
DRAWS = {"sids": 5000, "valencia": 2500, "nyc": 2500, "spain": 1000}
STAN_THIN = {"sids": 1, "valencia": 3, "nyc": 3, "spain": 10}
# Each peer's own default.
WARMUP = {"numpyro": 1000, "nutpie": 400, "stan": 1000}


def study_of(name: str) -> Study:
    from mbym_jax.runs.problem import prepare
    from mbym_jax.settings import Settings

    given = references.arguments(FITS[name]) | MODEL
    data = prepare(Settings.from_keywords({"file": given.pop("graph"), **given})).dataset
    graph = data.graph
    position = np.argsort(np.lexsort((graph.component, graph.is_island)))
    rows = np.lexsort((position[data.area], data.outcome))
    basis, triangle = np.linalg.qr(data.design[rows])
    edges = np.array([ends for ends in zip(*graph.adjacency.nonzero(), strict=True) if ends[0] < ends[1]]).T
    return Study(
        data.lower[rows].reshape(data.shape),
        np.log(data.exposure[rows]).reshape(data.shape),
        basis * np.sqrt(len(rows)),
        np.linalg.inv(triangle) * np.sqrt(len(rows)),
        position[edges],
        graph.scale_factors[graph.component[edges[0]]],
        graph.component_sizes[graph.component_sizes > 1],
    )


def parameter_figures(parameters: dict[str, np.ndarray]) -> dict[str, Any]:
    from mbym_jax.results.diagnostics import summarise

    shape = parameters["beta"].shape[:2]
    flat = [parameters[name].reshape(*shape, -1) for name in ("beta", "sigma", "phi")]
    if (outcomes := flat[1].shape[-1]) > 1:
        flat += [parameters[name][(..., *np.tril_indices(outcomes, -1))] for name in ("covariance", "correlation")]
    table = summarise(np.moveaxis(np.concatenate(flat, axis=-1), -1, 0))
    figures = {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()}
    return figures | {"means": table["mean"].tolist(), "errors": table["mcse_mean"].tolist()}


def run_peer(peer: str, name: str, seed: int, folder: Path, began: float) -> dict[str, Any]:
    """A peer's cold time is that of its start-up and warm-up, and of as much sampling as an ESS of 400 takes."""
    study = Study(**np.load(folder / f"{name}.npz"))
    lengths = Lengths(CHAINS, WARMUP[peer], DRAWS[name], STAN_THIN[name] if peer == "stan" else 1)
    samples = importlib.import_module(f"peers.with_{peer}").sample(study, lengths, seed)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    from mbym_jax.results.diagnostics import bulk_ess

    parameters, risks = reported(study, samples.draws)
    figures = parameter_figures(parameters)
    blocks = np.array_split(np.moveaxis(risks, -1, 0), risks.size // 10**6 + 1)
    return figures | {
        "areas_ess": min(bulk_ess(block).min() for block in blocks),
        "seconds": samples.seconds,
        "cold": samples.warm - began + samples.seconds * ENOUGH / figures["ess"],
        "memory": memory,
        "steps": samples.steps,
        "divergences": samples.divergences,
    }


def run_ours(name: str, seed: int, device: str, method: str, scratch: Path) -> dict[str, Any]:
    """The cold time is that of a whole ``mbym fit`` command, which samples until its own checks pass."""
    import mbym_jax as mb
    from mbym_jax.settings import KEYS

    given = (
        references.arguments(FITS[name]) | MODEL | {"chains": CHAINS, "seed": seed, "device": device, "method": method}
    )
    given["file"] = given.pop("graph")

    def command(**length: int) -> tuple[float, mb.Fit]:
        lines = (
            f"{KEYS[key].section}.{KEYS[key].name} = {json.dumps(value, default=str)}\n"
            for key, value in (given | length).items()
        )
        (scratch / "fit.toml").write_text("".join(lines))
        began, mbym = time.time(), Path(sys.executable).with_name("mbym")
        subprocess.run([mbym, "fit", "fit.toml", "--out", "fit", "--overwrite", "--quiet"], cwd=scratch, check=False)
        return time.time() - began, mb.load(scratch / "fit")

    cold, fit = command(target_ess=ENOUGH)
    converged, again = fit.converged, None
    if name == "sids":  # where compiling is most of the time
        again = command(target_ess=ENOUGH)[0]
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    if DRAWS[name] > 1000:
        fit = command(draws=DRAWS[name])[1]
    return parameter_figures({key: array.values for key, array in fit._result.parameters.items()}) | {
        "areas_ess": fit.convergence.figures["areas_ess_bulk"],
        "seconds": fit.run["seconds"]["sampling"],
        "cold": cold,
        "again": again,
        "converged": converged,
        "memory": memory,
        "steps": float(fit.idata["sample_stats"]["n_steps"].mean()),
        "divergences": fit.convergence.figures["divergences"],
    }


def measured(sampler: str, name: str, seed: int, folder: Path, method: str) -> dict[str, Any]:
    """One run's figures, from its file or from a new process."""
    path = folder / f"{name}-{sampler}-{seed}.json"
    if not path.exists():
        with tempfile.TemporaryDirectory() as scratch, open(path.with_suffix(".log"), "w") as log:
            caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "TMPDIR"), scratch)
            environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
            environment |= caches | {"PYTENSOR_FLAGS": f"base_compiledir={scratch}", "OPENBLAS_NUM_THREADS": "1"}
            if sampler == "stan":  # it compiles for minutes, so that is done once, and counted every time
                environment["XDG_CACHE_HOME"] = str(folder / "stan-cache")
            one = ["--one", sampler, str(seed), str(time.time()), "--method", method]
            subprocess.run([sys.executable, __file__, folder, name, *one], env=environment, stdout=log, stderr=log)
        if not path.exists():
            raise SystemExit(f"{sampler} failed on {name}. See {path.with_suffix('.log')}.")
    return json.loads(path.read_text())


def print_rows(name: str, runs: dict[str, list[dict[str, Any]]]) -> None:
    def median(sampler: str, key: str, per: str | None = None) -> float:
        return float(np.median([run[key] / (run[per] if per else 1) for run in runs[sampler]]))

    best = max(median(peer, "ess", "seconds") for peer in runs if peer in PEERS)
    for sampler, own in runs.items():
        rates = [run["ess"] / run["seconds"] for run in own]
        means, errors = (
            np.array([[run[key] for run in side] for side in (own, runs["cpu"][: len(own)])])
            for key in ("means", "errors")
        )
        gap = abs(np.diff(means.mean(axis=1), axis=0)) * len(own) / np.sqrt((errors**2).sum(axis=(0, 1)))
        cells = [name, sampler, len(own), f"{median(sampler, 'ess'):.0f}", f"{np.median(rates):.3g}"]
        cells += [f"{min(rates):.3g} to {max(rates):.3g}", f"{np.median(rates) / best:.2g}"]
        cells += [
            f"{median(sampler, 'areas_ess', 'seconds'):.3g}",
            f"{median(sampler, 'cold'):.0f}",
            f"{median(sampler, 'memory'):.1f}",
        ]
        print("|", " | ".join(map(str, [*cells, f"{gap.max():.1f}"])), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("data", nargs="*", default=list(FITS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--once", nargs="+", choices=PEERS, default=(), help="peers to run for the first seed alone")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--method", default="auto", help="ours. Give each method its own FOLDER")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder = options.folder
    if options.one:
        (sampler, seed, began), (name,) = options.one, options.data
        if sampler in PEERS:
            figures = run_peer(sampler, name, int(seed), folder, float(began))
        else:
            figures = run_ours(name, int(seed), sampler, options.method, Path(os.environ["TMPDIR"]))
        (folder / f"{name}-{sampler}-{seed}.json").write_text(json.dumps(figures, default=float))
        return

    folder.mkdir(parents=True, exist_ok=True)
    columns = "Data | Sampler | Seeds | ESS | ESS/s | Range | Ratio | Areas' ESS/s | Cold s | Peak GB | Gap"
    print(f"| {columns} |\n" + "|---" * 11 + "|")
    for name in options.data:
        np.savez(folder / f"{name}.npz", **study_of(name)._asdict())
        samplers = [*dict.fromkeys(("cpu", options.device)), *options.peers]
        runs: dict[str, list[dict[str, Any]]] = {own: [] for own in samplers}
        for seed in range(1, options.seeds + 1):  # in turns, as a machine's speed drifts
            for own in samplers:
                if seed == 1 or own not in options.once:
                    runs[own].append(measured(own, name, seed, folder, options.method))
        print_rows(name, runs)


if __name__ == "__main__":
    main()
