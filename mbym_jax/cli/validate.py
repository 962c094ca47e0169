"""``mbym validate``."""

from argparse import Namespace

from mbym_jax import api
from mbym_jax.cli.process import configure_jax
from mbym_jax.inla.compare.agreement import Thresholds


def run(arguments: Namespace) -> int:
    """The status is 1 if INLA differs, or if that is undecided."""
    configure_jax()
    limits = {key: value for key in Thresholds._fields if (value := getattr(arguments, key)) is not None}
    result = api.validate(
        api.load(arguments.fit), arguments.inla, layout=arguments.layout, name=arguments.name, **limits
    )
    folder = arguments.out or arguments.fit
    print(result)
    result.save(folder)
    print(f"More is in {folder / 'validation.html'}, with validation.csv and validation.json.")
    return 0 if result.passed else 1
