"""``mbym compare``."""

from argparse import Namespace

from mbym_jax import api


def run(arguments: Namespace) -> int:
    """Print the ranking. The status is 1 if one of the fits has not converged."""
    table = api.compare({str(folder): api.load(folder) for folder in arguments.fits})
    print(table.to_string(float_format="{:.1f}".format))
    print("Higher elpd_loo is better, and lower waic and dic. high_k counts the rows where LOO is unreliable.")
    if not table["converged"].all():
        print("Some fits have not converged, so their place in this ranking means little.")
    return 0 if table["converged"].all() else 1
