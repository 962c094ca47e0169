"""``mbym calibrate``."""

from argparse import Namespace
from functools import partial

from mbym_jax.cli.process import configure_jax
from mbym_jax.errors import naming
from mbym_jax.results.stored.folder import Destination
from mbym_jax.runs.calibration.study import calibrate
from mbym_jax.runs.calibration.verdict import FILES, write_calibration
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.continuing.identity import run_identity, versions
from mbym_jax.runs.machine.workers import Workers, connection
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.devices import usable_cores


def run(arguments: Namespace) -> int:
    """The status is 1 if calibration fails."""
    configure_jax()
    settings, simulations = read_config(arguments.config), arguments.simulations
    out = Destination(arguments.out, arguments.overwrite, FILES[0], FILES)
    out.check()
    with naming(arguments.config):
        problem = prepare(settings, check_posterior=False)
    with connection(arguments.scheduler) as client, out.claimed():
        workers = Workers.checked(client, arguments.workers, configure_jax)
        if client is None and arguments.workers is None:
            workers = workers._replace(processes=min(usable_cores(), max(simulations // 20, 1)))
        folder = out.pieces(run_identity(problem) | {"simulations": simulations, "draws": settings.sampler.draws})
        with naming(arguments.config):
            result = calibrate(problem, simulations, not arguments.quiet, workers, folder)
        out.publish(partial(write_calibration, result, {"config": problem.settings.record(), "versions": versions()}))
    print(result, f"Results are in {out.name}.", sep="\n")
    return 0 if result.passed else 1
