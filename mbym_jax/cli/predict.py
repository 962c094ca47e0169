"""``mbym predict``."""

from argparse import Namespace

from mbym_jax.cli.aggregate import grouping, opened, table_of, written
from mbym_jax.results.derived.estimates import Estimates


def run(arguments: Namespace) -> int:
    """Each row's risk and count, or with ``--by`` those of groups. The status is 1 if the fit has not converged."""
    fit, groups = opened(arguments), grouping(arguments)
    reading = {name: getattr(arguments, name) for name in ("sheet", "decimal", "encoding")}
    prediction = fit.predict(arguments.table, seed=arguments.seed, **reading)
    estimates: Estimates = prediction
    if arguments.by is not None or any(groups.values()):
        estimates = prediction.aggregate(arguments.by, **groups)
    return written(table_of(estimates, arguments, ["risk", "count"]), fit, arguments)
