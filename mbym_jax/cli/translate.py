"""``mbym translate``."""

from argparse import Namespace

from mbym_jax import api
from mbym_jax.cli.process import configure_jax
from mbym_jax.inla.translate.writing import CONFIG, has_r_code


def run(arguments: Namespace) -> int:
    """Nothing is sampled."""
    configure_jax()
    options = {key: getattr(arguments, key) for key in ("graph", "objects", "layout", "name", "out", "overwrite")}
    translation = api.translate(arguments.saved, **options, run_r=arguments.run_r)
    print(translation)
    command = "mbym fit --run-r" if has_r_code(translation) else "mbym fit"
    print(f"The config is {arguments.out / CONFIG}, which {command} runs as it is.")
    return 0
