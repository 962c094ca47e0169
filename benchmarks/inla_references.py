"""Take every R-INLA reference fit from its file to a verdict, and print the table of docs/validation.md.

    MBYM_DATA=... python benchmarks/inla_references.py FOLDER [FIT ...] [--max-draws N]

Each goes through ``mbym validate fit.rds --out FOLDER/<name>``, smallest first. A fit whose folder has its verdict
is not repeated, and one that was interrupted, or is undecided under a lower cap, goes on where it stopped.
"""

import argparse
import contextlib
import io
import json
import time
from pathlib import Path
from typing import Any

import pandas as pd

from mbym_jax import cli

import references

GROUPS = ("fixed effects", "random effects", "risks", "hyperparameters")
# The models written in R do not show whose they are.
LAYOUTS = {"mbym": "note", "bigdm": "bigdm", "mcar": "inlamsm", "mmodel": "inlamsm"}


def all_fits() -> list[str]:
    folders = [*(references.data_folder() / "reference").glob("inla*/*/fit.rds")]
    rows = {path.parent.name: len(pd.read_csv(path.with_name("data.csv"))) for path in folders}
    return sorted(rows, key=lambda name: (rows[name], name))


def validate(name: str, out: Path, max_draws: int) -> dict[str, Any]:
    """The exit status, the error and the processor time. A flag is added only when the command asks for it."""
    folder = references.inla_folder(name)
    words = ["validate", str(folder / "fit.rds"), "--out", str(out), "--max-draws", str(max_draws), "--quiet"]
    layout = next((own for part, own in LAYOUTS.items() if part in name), None)
    graph = next(iter(sorted(folder.glob("*.graph"))), None)
    offers = {flag: str(value) for flag, value in (("--graph", graph), ("--layout", layout)) if value}
    began, flags = time.process_time(), []
    while True:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as messages:
            status = cli.main(words)
        if status == cli.INTERRUPTED:
            raise KeyboardInterrupt
        error = messages.getvalue().partition("error: ")[2].strip() if status == cli.BAD_INPUT else ""
        asked = next((flag for flag in offers if flag in error), None)
        if asked is None:
            seconds = time.process_time() - began
            return {"error": error.replace(f"{folder}/", ""), "flags": flags, "cap": max_draws, "seconds": seconds}
        words, flags = [*words, asked, offers.pop(asked)], [*flags, asked]


def outcome(name: str, folder: Path, max_draws: int) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """How the command went, and its validation.json."""
    record, written = folder / f"{name}.json", folder / name / "validation.json"
    if record.exists() and written.exists():
        ran, found = json.loads(record.read_text()), json.loads(written.read_text())
        if not ran["error"] and ("undecided" not in found["verdicts"].values() or ran["cap"] >= max_draws):
            return ran, found
    ran = validate(name, folder / name, max_draws)
    record.write_text(json.dumps(ran))
    return ran, None if ran["error"] else json.loads(written.read_text())


def row(name: str, ran: dict[str, Any], found: dict[str, Any]) -> str:
    cells = [f"`{name}`", " ".join(f"`{flag}`" for flag in ran["flags"])]
    cells.append(f"{found['draws']:,}" + ", not converged" * (not found["converged"]))
    for own in (found["groups"][group] for group in GROUPS):
        cells.append(own["verdict"] + (f" ({abs(own['worst_mean']):.2f})" if own["quantities"] else ""))
    waic = found["criteria"].get("waic")
    cells += [f"{waic[side]:.1f}" if waic and waic[side] is not None else "" for side in ("mcmc", "inla")]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("fits", nargs="*")
    parser.add_argument("--max-draws", type=int, default=16_000)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    heading = ["Fit", "Needs", "Draws", *map(str.capitalize, GROUPS), "WAIC, MCMC", "WAIC, INLA"]
    print(f"| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    for name in options.fits or all_fits():
        ran, found = outcome(name, options.folder, options.max_draws)
        print(f"<!-- {name} is refused: {ran['error']} -->" if found is None else row(name, ran, found), flush=True)


if __name__ == "__main__":
    main()
