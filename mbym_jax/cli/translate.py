"""``mbym translate``."""

from argparse import Namespace

from mbym_jax import api
from mbym_jax.cli.process import configure_jax
from mbym_jax.inla.translate.writing import CONFIG


def run(arguments: Namespace) -> int:
    """Nothing is sampled."""
    configure_jax()
    options = {key: getattr(arguments, key) for key in ("graph", "objects", "layout", "name", "out", "overwrite")}
    print(api.translate(arguments.saved, **options))
    print(f"The config is {arguments.out / CONFIG}, which mbym fit runs as it is.")
    return 0
