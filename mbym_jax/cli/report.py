"""``mbym report``."""

from argparse import Namespace

from mbym_jax.cli.process import configure_jax
from mbym_jax.results.stored.storage import read_result
from mbym_jax.runs.fit import Fit


def run(arguments: Namespace) -> int:
    """The status is 1 if the fit has not converged. The page then says so first."""
    configure_jax()
    fit = Fit(read_result(arguments.fit))
    if arguments.gpkg:
        fit.to_geopackage(arguments.gpkg, arguments.overwrite)
        print(f"The areas are in {arguments.gpkg}.")
    fit.report(arguments.fit / "report.html")
    print(f"The report is {arguments.fit / 'report.html'}.")
    if not fit.converged:
        print(fit.convergence)
    return 0 if fit.converged else 1
