"""``mbym calibrate``."""

from argparse import Namespace
from functools import partial

from mbym_jax.calibration.study import calibrate
from mbym_jax.calibration.verdict import FILES
from mbym_jax.cli.process import configure_jax
from mbym_jax.config import read_config, record
from mbym_jax.errors import naming
from mbym_jax.problem import prepare
from mbym_jax.results.folder import Destination
from mbym_jax.running import run_identity, versions
from mbym_jax.sampling.devices import usable_cores
from mbym_jax.workers import Workers, connection


def run(arguments: Namespace) -> int:
    """The status is 1 if calibration fails."""
    configure_jax()
    config, simulations = read_config(arguments.config), arguments.simulations
    out = Destination(arguments.out, arguments.overwrite, FILES[0], FILES)
    out.check()
    with naming(arguments.config):
        problem = prepare(config, check_posterior=False)
    with connection(arguments.scheduler) as client, out.claimed():
        workers = Workers.checked(client, arguments.workers, configure_jax)
        if client is None and arguments.workers is None:
            workers = workers._replace(processes=min(usable_cores(), max(simulations // 20, 1)))
        folder = out.pieces(run_identity(problem) | {"simulations": simulations, "draws": config["draws"]})
        with naming(arguments.config):
            result = calibrate(problem, simulations, not arguments.quiet, workers, folder)
        out.publish(partial(result._write, {"config": record(problem.config), "versions": versions()}))
    print(result, f"Results are in {out.name}.", sep="\n")
    return 0 if result.passed else 1
