"""The command line's grammar."""

import argparse
from pathlib import Path

from mbym_jax._version import __version__


def build_parser() -> argparse.ArgumentParser:
    """The parser of every subcommand."""
    parser = argparse.ArgumentParser(
        prog="mbym",
        description="Exact Bayesian disease mapping with BYM-type models.",
        epilog="Exit status: 0 done; 1 done and written, but the result failed its check; 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mbym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "sample the posterior and write the results")
    fit.add_argument("configs", nargs="+", type=Path, metavar="CONFIG", help="a TOML file")
    fit.add_argument("--out", required=True, type=Path, metavar="DIR", help="with several configs, DIR/<config name>")
    earlier = fit.add_mutually_exclusive_group()
    earlier.add_argument("--overwrite", action="store_true", help="replace an earlier fit")
    earlier.add_argument(
        "--extend", action="store_true", help="continue a finished fit to the config's draws or target_ess"
    )
    fit.add_argument("--quiet", action="store_true", help="show no progress bars")

    compare = command("compare", "rank fits by PSIS-LOO, with WAIC and DIC")
    compare.add_argument("fits", nargs="+", type=Path, metavar="DIR", help="the folder of a fit")

    calibrate = command("calibrate", "check the sampler by simulation-based calibration")
    calibrate.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file with proper priors")
    calibrate.add_argument("--out", required=True, type=Path, metavar="DIR", help="where the ranks and the plot go")
    calibrate.add_argument("--simulations", type=int, default=200, metavar="N", help="default: 200")
    calibrate.add_argument("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    calibrate.add_argument("--overwrite", action="store_true", help="replace an earlier calibration")
    calibrate.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser
