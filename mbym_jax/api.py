"""The functions that users call."""

import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax import simulated
from mbym_jax.batch import Batch, Job, check_names, run_batch, write_summary
from mbym_jax.calibration import study
from mbym_jax.calibration.verdict import Calibration
from mbym_jax.config import Config, complete, read_config
from mbym_jax.errors import ConvergenceWarning, InputError, first_few, notice
from mbym_jax.fitted import Fit
from mbym_jax.inla.agreement import Thresholds
from mbym_jax.inla.comparison import read_inla
from mbym_jax.models.simulation import draw_prior, draw_prior_responses
from mbym_jax.problem import Problem, prepare
from mbym_jax.report.validation import Validation
from mbym_jax.results.criteria import WHY_UNRELIABLE, rank
from mbym_jax.results.folder import Destination
from mbym_jax.results.layout import for_arviz, labelled
from mbym_jax.results.storage import fit_destination
from mbym_jax.running import check_extension, run
from mbym_jax.sampling.devices import on_host
from mbym_jax.workers import Workers

_LIMITS = Thresholds()


def _config(formula: str, table: Any, graph: Any, settings: Mapping[str, Any]) -> Config:
    return complete({**settings, "formula": formula, "table": table, "file": graph})


def _destination(out: str | Path | None, overwrite: bool) -> Destination | None:
    if out is None:
        return None
    destination = fit_destination(out, overwrite)
    destination.check()
    return destination


def _checked(result: Fit) -> Fit:
    if not result.converged:
        warnings.warn(str(result.convergence), ConvergenceWarning, stacklevel=3)
    return result


def fit(
    formula: str,
    table: Any,
    graph: Any = None,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Fit:
    """Sample the posterior of ``response ~ family(X beta + Z)`` on a map.

    Bad input raises ``InputError`` before any sampling. Chains that fail their checks give a
    ``ConvergenceWarning`` that says what to do.

    Parameters
    ----------
    formula
        The response and the fixed effects, as in ``"SID ~ 1 + NWPROP"``.
    table
        A data frame, or the path of a file that holds one.
    graph
        A ``Graph``, a GeoDataFrame, or the path of a map or a graph file.
    out
        A folder for the results. Draws then go to disk as they come, and the same call resumes a broken run.
    overwrite
        Replace an earlier fit in ``out``.
    progress
        Show progress bars.
    **settings
        The keys of a config file (docs/config.md), without their sections. The main ones:

        - data: ``area`` (required), ``outcome`` or ``wide``, and ``expected``, ``population`` or ``trials``
        - graph: ``order``, ``id``, ``geometry``
        - model: ``family``, ``latent`` and its options, such as ``mixing``
        - priors: ``preset``, ``intercept``, ``fixed``, ``sigma``, ``phi``, ``alpha``, ``covariance``
        - sampler: ``method``, ``chains``, ``warmup``, ``draws``, ``seed``, ``target_ess``, ``device``
    """
    began, destination = time.perf_counter(), _destination(out, overwrite)
    return _checked(run(prepare(_config(formula, table, graph, settings)), began, destination, progress))


def fit_many(
    fits: Mapping[str, Any] | Sequence[str | Path],
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Batch:
    """Make many fits. One that fails does not stop the others, and a fit's draws do not depend on where it ran.

    Returns a mapping from names to the fits that were made. Its ``summary()`` and ``failed`` say how each went.

    Parameters
    ----------
    fits
        Config files, or a mapping from names to a config file or to a dict of ``fit``'s arguments.
    out
        Each fit goes to a folder of its name in this one, and those that are there already are skipped.
    client
        A ``dask.distributed.Client`` to run them on. Its workers need not see any file.
    workers
        Or a number of processes on this machine. A script that sets it needs ``if __name__ == "__main__":``.
        By default fits run in turn, each with its chains on all cores.
    """
    if isinstance(fits, Mapping):
        named = [(str(name), given) for name, given in fits.items()]
    elif isinstance(fits, str | Path) or not all(isinstance(path, str | Path) for path in fits):
        raise InputError("fits must be a list of config files, or a dict from names to configs or to fit's arguments.")
    else:
        named = [(Path(path).stem, path) for path in fits]
    folder = None if out is None else Path(out)
    check_names([name for name, _ in named], folder)
    jobs = {name: Job(name, partial(_config_of, given), folder and folder / name) for name, given in named}
    batch = run_batch(jobs, Workers.checked(client, workers), overwrite, False, progress)
    if folder is not None:
        write_summary(batch, folder)
    if unconverged := list(batch.summary().query("status == 'not converged'").index):
        warnings.warn(f"{first_few(unconverged)} did not converge. See summary().", ConvergenceWarning, stacklevel=2)
    return batch


def _config_of(given: Any) -> Config:
    if isinstance(given, str | Path):
        return read_config(given)
    if not isinstance(given, Mapping):
        raise InputError(f"a fit is a config file or a dict of fit's arguments, not {type(given).__name__}.")
    return complete({"file" if key == "graph" else key: value for key, value in given.items()})


def load(folder: str | Path) -> Fit:
    """The fit that ``mbym fit`` or ``Fit.save`` wrote to ``folder``, with its data and its graph."""
    return Fit._read(Path(folder))


def extend(
    earlier: Fit,
    draws: int | None = None,
    *,
    target_ess: int | None = None,
    max_draws: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Continue the chains of a fit to ``draws`` in all, or to ``target_ess``. The fit itself stays as it is.

    The result has the draws that one longer run would have given. The other arguments are those of ``fit``.
    """
    began, destination = time.perf_counter(), _destination(out, overwrite)
    config, dataset, model = earlier._problem
    length = {"draws": draws or earlier._sample_shape[1], "target_ess": target_ess, "max_draws": max_draws}
    problem = Problem(complete(config | length), dataset, model)
    check_extension(problem, earlier.run)
    return _checked(run(problem, began, destination, progress, earlier))


def validate(
    fit: Fit,
    inla: Any,
    *,
    layout: str | None = None,
    name: str | None = None,
    agree_mean: float = _LIMITS.agree_mean,
    agree_sd: float = _LIMITS.agree_sd,
    close_mean: float = _LIMITS.close_mean,
    close_sd: float = _LIMITS.close_sd,
) -> Validation:
    """Say where an R-INLA fit of the same model and data is right, and where it is not.

    Parameters
    ----------
    inla
        A file from ``saveRDS`` or ``save``, a folder of ``write.csv`` tables, or a dict of data frames under
        R-INLA's names, such as ``"summary.fixed"``. Nothing in a file is run.
    layout
        Whose order and transforms numbered hyperparameters have: "inlamsm", "bigdm" or "note". It is needed only
        when several would fit. "none" leaves the hyperparameters out.
    name
        Which object, if an ``.RData`` file holds several fits.
    agree_mean, close_mean
        The largest differences of means, in posterior sds, that agree and that are close.
    agree_sd, close_sd
        The same for the ratio of sds, either way up.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"validate takes a Fit first, not {type(fit).__name__}. For a folder, use load.")
    thresholds = Thresholds(agree_mean, agree_sd, close_mean, close_sd)
    return Validation(fit, read_inla(inla, name), layout, thresholds, fit._hyperprior)


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same responses by PSIS-LOO, best first, with WAIC and DIC.

    ``elpd_diff`` is the gap to the best fit, and ``se_diff`` its standard error. ``high_k`` counts the rows at
    which LOO is unreliable.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {str(at): own for at, own in enumerate(fits, 1)}
    if not named:
        raise InputError("there are no fits to compare.")
    keys = {name: _observed_rows(own) for name, own in named.items()}
    first = next(iter(named))
    for name, rows in keys.items():
        if not rows.reset_index(drop=True).equals(keys[first].reset_index(drop=True)):
            raise InputError(
                f'"{first}" and "{name}" were fitted to different responses, so their criteria do not compare.'
            )
    criteria = {name: own.criteria() for name, own in named.items()}
    table = rank(criteria, {name: rows.index.to_numpy() for name, rows in keys.items()})
    if cautions := [f"{name}: {own.caution}" for name, own in criteria.items() if own.caution]:
        notice("\n".join([*cautions, WHY_UNRELIABLE]))
    return table.assign(converged=[named[name].converged for name in table.index])


def _observed_rows(own: Fit) -> pd.DataFrame:
    """The rows in the likelihood, in an order that does not depend on the table's."""
    data = own._dataset
    columns = {
        "outcome": np.array(data.outcomes if len(data.outcomes) > 1 else [""])[data.outcome],
        "area": np.array(data.graph.ids)[data.area],
        "lower": data.lower,
        "upper": data.upper,
        "counts": own._family.exposure != "none",
    }
    rows = pd.DataFrame(columns)[data.informative].reset_index(drop=True)
    return rows.sort_values(list(columns), kind="stable")


def calibrate(
    formula: str,
    table: Any,
    graph: Any = None,
    *,
    simulations: int = 200,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> Calibration:
    """Check the sampler by simulation-based calibration. The other arguments are those of ``fit`` and ``fit_many``.

    Each simulation draws parameters and responses from the prior, which must be proper, and runs one chain.
    """
    problem = prepare(_config(formula, table, graph, settings), check_posterior=False)
    return study.calibrate(problem, simulations, progress, Workers.checked(client, workers))


def simulate(
    formula: str, table: Any, graph: Any = None, *, simulations: int = 1, **settings: Any
) -> list[simulated.Simulated]:
    """Data sets from a model, on the table's areas, covariates and expected counts, each with its truth.

    The arguments are those of ``fit``. State every fixed effect and hyperparameter under the key of its prior, as
    in ``intercept=0, sigma=0.5, phi=0.8``. One that is given a prior is drawn afresh for each data set.

    The table needs no response, unless ``population`` is to be standardised. The expected counts that come of that
    are then added to each table, as ``standardised_expected``.
    """
    return simulated.simulate(_config(formula, table, graph, settings), simulations)


def prior_predictive(formula: str, table: Any, graph: Any = None, **settings: Any) -> Any:
    """Draws of the parameters and of the responses from the prior, for ArviZ. The arguments are those of ``fit``.

    The groups are ``prior`` and ``prior_predictive``, with one chain of ``draws`` independent draws. Every
    prior must be proper.
    """
    config, dataset, model = prepare(_config(formula, table, graph, settings), check_posterior=False)
    rng = np.random.default_rng(config["seed"])
    with on_host():
        prior = draw_prior(model, config["draws"], rng)
    variables = {name: (prior.dims[name], values[None]) for name, values in prior.parameters.items()}
    variables["effect"] = (("area", "outcome"), prior.effect.swapaxes(1, 2)[None])
    responses = {"response": (("row",), draw_prior_responses(model, dataset, prior, rng)[None])}
    return for_arviz({"prior": labelled(dataset, variables), "prior_predictive": labelled(dataset, responses)})
