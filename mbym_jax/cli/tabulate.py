"""``mbym tabulate``."""

from argparse import Namespace

from mbym_jax.cli.aggregate import opened, written
from mbym_jax.errors import InputError


def run(arguments: Namespace) -> int:
    """The status is 1 if the fit has not converged."""
    if arguments.what == "variance-shares" and (arguments.per or arguments.threshold is not None):
        raise InputError("--per and --threshold go with rate-ratios.")
    try:
        per = {term: float(step) for term, step in arguments.per or ()}
    except ValueError:
        raise InputError("--per takes a term and then a number, as in --per income 1000.") from None
    fit = opened(arguments)
    if arguments.what == "variance-shares":
        return written(fit.variance_shares(level=arguments.level), fit, arguments)
    threshold = 1.0 if arguments.threshold is None else arguments.threshold
    return written(fit.rate_ratios(per, level=arguments.level, threshold=threshold), fit, arguments)
