"""Effective draws per processor second of sampling, in turns with another checkout of this package.

    git worktree add ../release 500d4c9
    MBYM_DATA=... python benchmarks/against_release.py ../release [NAME ...] [--seeds 3]

Each fit has 2 chains of 1,000 draws, and starts cold. A number in place of a name is a synthetic map of so many areas
with 3 outcomes, on which a short run times one iteration. That has 3 leapfrog steps and 2 jumps on both sides, since so
short a warm-up leaves the number of steps to chance. Run it with nothing else running.
"""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
import panels
from scaling import COLUMNS, data
from whole_fit import measured

import references

NAMES = ("valencia_mbym_sparse", "nyc_bym2", "spain", "ohio")
SHORT = {"chains": 1, "warmup": 40, "draws": 40, "jumps": 2, "max_tree_depth": 2, "phi": "uniform"}


def arguments(name: str) -> dict[str, Any]:
    if name.isdigit():
        return data(name, 3) | COLUMNS | SHORT
    given = panels.named(name, 4) if name == "ohio" else references.arguments(name)
    return given | {"chains": 2, "draws": 1000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("release", type=lambda text: Path(text).resolve())
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    logging.getLogger("mbym_jax").disabled = True
    print("| Data | Figure | Release | This checkout | Ratio | Largest gap in Monte Carlo errors |")
    for name in options.names:
        given, runs = arguments(name), ([], [])
        for seed in range(1, options.seeds + 1):  # in turns, as a machine's speed drifts
            for found, source in zip(runs, (options.release, None), strict=True):
                found.append(measured(given | {"seed": seed}, source))
                print(
                    {key: value for key, value in found[-1].items() if key not in ("means", "errors")}, file=sys.stderr
                )
        if name.isdigit():
            figure, values = "Iteration, s", [[run["sampling_processor"] / run["draws"] for run in of] for of in runs]
        else:
            figure, values = "ESS/s", [[run["ess"] / run["sampling_processor"] for run in of] for of in runs]
        then, now = np.median(values, axis=1)
        means, errors = (
            np.array([[list(run[key].values()) for run in of] for of in runs]) for key in ("means", "errors")
        )
        gaps = abs(np.diff(means.sum(axis=1), axis=0)) / np.sqrt(np.square(errors).sum(axis=(0, 1)))
        print(f"| {name} | {figure} | {then:.3g} | {now:.3g} | {now / then:.2f} | {gaps.max():.1f} |", flush=True)


if __name__ == "__main__":
    main()
