"""All of Spain over its 25 years of lung cancer, with each of Knorr-Held's interactions.

    MBYM_DATA=... python benchmarks/country.py [--types 4 1 2 3]

Each fit has 2 chains of 1,000 draws, starts cold, and writes its files. Run it with nothing else running.
"""

import argparse

import panels
from whole_fit import measured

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--types", type=int, nargs="*", default=[4, 1, 2, 3])
    options = parser.parse_args()
    print(f"| Fit | {' | '.join(COLUMNS.values())} |\n" + "|---" * (len(COLUMNS) + 1) + "|")
    for kind in options.types:
        run = measured(panels.named("spain", kind) | LENGTH)
        print(f"| Type {kind} |", " | ".join(f"{run[key]:.4g}" for key in COLUMNS), "|", flush=True)


if __name__ == "__main__":
    main()
