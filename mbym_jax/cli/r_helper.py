"""``mbym r-helper``."""

from argparse import Namespace
from importlib.resources import files


def run(arguments: Namespace) -> int:
    """Print the R functions, for ``source(pipe("mbym r-helper"))``."""
    print(files("mbym_jax.r_code").joinpath("helper.R").read_text(encoding="utf-8"), end="")
    return 0
