"""Repeat R-INLA's reference fits with one effect from models written by hand, for docs/validation.md.

    MBYM_DATA=... python benchmarks/inla_by_hand.py FOLDER [FIT ...]

Fits are kept in FOLDER and not repeated. Where a risk or a fixed effect is more than 0.25 sd from INLA's, NumPyro's
own NUTS samples the model too, to show whose the difference is.
"""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mbym_jax as mb

import references


def converged_fit(name: str, folder: Path, method: str = "auto") -> mb.Fit:
    folder = folder / (name if method == "auto" else f"{name}-{method}")
    given = references.arguments(name) | {"method": method, "out": folder, "overwrite": True, "progress": False}
    fit = mb.load(folder) if folder.exists() else mb.fit(**given)
    # Follow the advice that a failed check gives.
    while not fit.converged:
        sampler = fit.run["config"]["sampler"]
        if "diverged" in fit.convergence.problems[-1]:
            if sampler["target_accept"] >= 0.99:
                break
            fit = mb.fit(**given | {"target_accept": 0.95 if sampler["target_accept"] < 0.95 else 0.99})
        elif sampler["draws"] < 8000:
            fit = mb.extend(fit, 2 * sampler["draws"], out=folder, overwrite=True, progress=False)
        else:
            break
    return fit


def largest_gap(table: pd.DataFrame, group: str) -> pd.Series:
    own = table[table["group"] == group]
    return own.loc[own["mean_difference"].abs().idxmax()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("fits", nargs="*", default=[*references.INLA_FITS, *references.UNSOUND])
    options = parser.parse_args()
    logging.getLogger("mbym_jax").disabled = True
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    print("| Fit | Draws | Fixed effects | Risks | Hyperparameters | WAIC, MCMC | WAIC, INLA |\n" + "|---" * 7 + "|")
    for name in options.fits:
        fit = converged_fit(references.UNSOUND.get(name, name), options.folder)
        saved = references.inla_folder(name) / "fit.rds"
        result = mb.validate(fit, saved)
        gaps = {group: largest_gap(result.table, group) for group in result.verdicts}
        cells = [f"{result.verdicts[group]} ({abs(gap['mean_difference']):.2f})" for group, gap in gaps.items()]
        draws = f"{fit.run['config']['sampler']['draws']}{' NOT CONVERGED' * (not fit.converged)}"
        print(
            f"| `{name}` | {draws} |",
            " | ".join([*cells, *result.criteria.loc["waic"].map("{:.1f}".format)]),
            "|",
            flush=True,
        )

        far = [gap for group, gap in gaps.items() if group != "hyperparameters" and abs(gap["mean_difference"]) > 0.25]
        if far and name not in references.UNSOUND:
            second = converged_fit(name, options.folder, "nuts")
            table = mb.validate(second, saved).table.set_index("quantity")
            for gap in far:
                other = table.loc[gap["quantity"]]
                error = np.hypot(gap["mean_difference_mcse"], other["mean_difference_mcse"])
                print(
                    f"<!-- {gap['quantity']}: INLA is {gap['mean_difference']:+.2f} sd from the tuned sampler and "
                    f"{other['mean_difference']:+.2f} from NUTS (error {error:.2f}; converged: {second.converged}) -->",
                    flush=True,
                )


if __name__ == "__main__":
    main()
