"""All of Spain: its three cancers against another checkout of this package, and its 25 years of lung cancer.

    git worktree add ../release fb59607
    MBYM_DATA=... python benchmarks/country.py ../release [--seeds 3] [--types 4 1 2 3]

Each fit has 2 chains of 1,000 draws, starts cold, and writes its files. Run it with nothing else running.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import panels
from whole_fit import measured

import references

LENGTH = {"chains": 2, "draws": 1000}
COLUMNS = {
    "draws": "Draws a chain",
    "ess": "Smallest bulk ESS",
    "r_hat": "Largest R-hat",
    "divergences": "Divergences",
    "converged": "Converged",
    "warmup": "Warm-up, s",
    "sampling": "Sampling, s",
    "seconds": "In all, s",
    "peak": "Peak GB",
}


def reported(name: str, run: dict[str, Any]) -> dict[str, Any]:
    print(f"| {name} |", " | ".join(f"{run[key]:.4g}" for key in COLUMNS), "|", flush=True)
    print(run, file=sys.stderr, flush=True)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("release", type=lambda text: Path(text).resolve())
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--types", type=int, nargs="*", default=[4, 1, 2, 3])
    options = parser.parse_args()
    print(f"| Fit | {' | '.join(COLUMNS.values())} |\n" + "|---" * (len(COLUMNS) + 1) + "|")
    cancers, sources = (
        references.arguments("spain") | {"latent": "mbym", "preset": "bigdm"},
        {"release": options.release, "now": None},
    )
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in sources}
    for seed in range(1, options.seeds + 1):  # in turns, as a machine's speed drifts
        for name, source in sources.items():
            runs[name].append(reported(f"Cancers, {name}", measured(cancers | LENGTH | {"seed": seed}, source)))
    years = {kind: reported(f"Type {kind}", measured(panels.named("spain", kind) | LENGTH)) for kind in options.types}
    if not options.seeds:
        return

    then, now = (np.median([run["ess"] / run["sampling"] for run in own]) for own in runs.values())
    print(f"Median ESS/s on the cancers: {now:.3g} against {then:.3g}, which is {now / then:.2f} times.")
    means, errors = (
        np.array([[list(run[key].values()) for run in own] for own in runs.values()]) for key in ("means", "errors")
    )
    gaps = abs(np.diff(means.sum(axis=1), axis=0)) / np.sqrt(np.square(errors).sum(axis=(0, 1)))
    print(f"Their means are within {gaps.max():.1f} Monte Carlo errors.")
    for kind, run in years.items():
        ratio = run["seconds"] / np.median([own["seconds"] for own in runs["release"]])
        print(f"Type {kind} takes {ratio:.1f} times as long as the release does on the cancers.")


if __name__ == "__main__":
    main()
