"""The functions that users call. Each hands its arguments to ``runs``."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import pandas as pd

from mbym_jax.errors import InputError
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.inla.compare.comparison import check_options
from mbym_jax.inla.compare.matching import counterpart
from mbym_jax.inla.translate import translate as translate_file
from mbym_jax.inla.translate.source.scope import GraphSource, NamedObjects
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.inla.translate.writing import write_translation
from mbym_jax.models.families.catalogue import FamilySetting
from mbym_jax.report.validation import Validation
from mbym_jax.results.held_out import CrossValidation
from mbym_jax.results.ranking import rank, rank_by_refits
from mbym_jax.results.sites import read_site_result
from mbym_jax.results.stored.storage import SITES, read_any_run, read_result
from mbym_jax.runs import batch, cross_validation, run, simulation, validation
from mbym_jax.runs.calibration import study
from mbym_jax.runs.calibration.verdict import Calibration
from mbym_jax.runs.fit import Fit, result_of
from mbym_jax.runs.machine.workers import Workers
from mbym_jax.runs.own_model import sampling as own_sampling
from mbym_jax.runs.own_model import standardising
from mbym_jax.runs.own_model.model_fit import ModelFit, with_its_model
from mbym_jax.runs.problem import prepare
from mbym_jax.runs.refits import refitted_criteria
from mbym_jax.settings import Settings
from mbym_jax.settings.keywords import Keywords
from mbym_jax.settings.settings import sampler_settings
from mbym_jax.settings.signature import takes_settings
from mbym_jax.traced.call import ModelCall

if TYPE_CHECKING:
    from distributed import Client

_LIMITS = Thresholds()
AnyFit = TypeVar("AnyFit", Fit, ModelFit)


@takes_settings
def fit(
    formula: str,
    table: pd.DataFrame | str | Path,
    graph: GraphSource | None = None,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Unpack[Keywords],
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
        - graph: ``order``, ``id``, ``geometry``, ``weights``
        - model: ``family``, ``latent`` and its options, such as ``mixing``
        - priors: ``preset``, ``intercept``, ``fixed``, ``sigma``, ``phi``, ``alpha``, ``covariance``
        - sampler: ``method``, ``chains``, ``warmup``, ``draws``, ``seed``, ``target_ess``, ``device``
    """
    return Fit(run.fit(Settings.from_call(formula, table, graph, settings), out, overwrite, progress))


def sample(
    model: Callable[..., object],
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    *,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Sequence[object]] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: object,
) -> ModelFit:
    """Sample a NumPyro model of your own with this package's samplers, checks and files.

    It works in double precision, and leaves JAX's settings as they were.

    Parameters
    ----------
    model, args, kwargs
        The function, and what it is called with.
    dims, coords
        As in ArviZ: the names of some sites' axes, and the labels along an axis. By default, an axis that is as long
        as the map is ``area``, and one that is as long as a random walk or an AR1 is ``time``.
    out, overwrite, progress
        As in ``fit``.
    **settings
        Those of the sampler, such as ``chains``, ``draws``, ``seed``, ``method`` and ``device``.

    Examples
    --------
    >>> fit = mb.sample(model, args=(graph, y))
    >>> fit.summary(), fit.converged, fit.plot_map("effect")
    """
    call, sampler = ModelCall(model, args, kwargs or {}), sampler_settings(settings)
    return ModelFit(own_sampling.sample(call, sampler, dims or {}, coords or {}, out, overwrite, progress), call)


def standardise(
    model: Callable[..., Any],
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    *,
    seed: int = 1,
    progress: bool = True,
) -> Callable[..., Any]:
    """Return a NumPyro model with the same arguments and the same posterior, which NUTS samples in few steps.

    Its one unknown, ``"standard"``, is nearly standard normal, and the model's own sites are deterministic. A short
    pilot run on ``args`` and ``kwargs`` chooses those coordinates. With other data it is as exact, but slower.

    Examples
    --------
    >>> standard = mb.standardise(model, args=(graph, y))
    >>> MCMC(NUTS(standard), num_warmup=200, num_samples=1000).run(key, graph, y)
    """
    return standardising.standardise(ModelCall(model, args, kwargs or {}), seed, progress)


def fit_many(
    fits: Mapping[str, str | Path | Mapping[str, object]] | Sequence[str | Path],
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
) -> batch.Batch:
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
    return batch.fit_many(fits, out, Workers.checked(client, workers), overwrite, progress)


def load(folder: str | Path, family: FamilySetting | None = None, objects: Mapping[str, object] | None = None) -> Any:
    """Open the fit that ``mbym fit`` or ``Fit.save`` wrote to ``folder``, with its data and its graph.

    A stored fit holds no code. One with a family or a structure of your own opens with its draws and tables.
    For all else, hand back the ``family`` and the ``objects`` that it was made with.

    It returns a ``Fit``, or a ``ModelFit`` for a folder that ``sample`` wrote.
    """
    if SITES in read_any_run(Path(folder)):
        if family is not None or objects is not None:
            raise InputError("family and objects go with a formula. To hand back a NumPyro model, use fit.with_model.")
        return ModelFit(read_site_result(Path(folder)))
    return Fit(read_result(Path(folder), family, objects))


def extend(
    earlier: AnyFit,
    draws: int | None = None,
    *,
    target_ess: int | None = None,
    max_draws: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> AnyFit:
    """Continue the chains of a fit to ``draws`` in all, or to ``target_ess``. The fit itself stays as it is.

    The result has the draws that one longer run would have given. The other arguments are those of ``fit``.
    """
    length = {"draws": draws, "target_ess": target_ess, "max_draws": max_draws}
    if isinstance(earlier, ModelFit):
        result, call = with_its_model(earlier)
        return ModelFit(own_sampling.extend(result, call, length, out, overwrite, progress), call)
    return Fit(run.extend(result_of(earlier, "extend"), length, out, overwrite, progress))


def validate(
    fit: Fit | str | Path,
    inla: str | Path | Mapping[str, pd.DataFrame] | None = None,
    *,
    graph: GraphSource | None = None,
    objects: NamedObjects | None = None,
    out: str | Path | None = None,
    max_draws: int | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    layout: str | None = None,
    name: str | None = None,
    run_r: bool = False,
    agree_mean: float = _LIMITS.agree_mean,
    agree_sd: float = _LIMITS.agree_sd,
    close_mean: float = _LIMITS.close_mean,
    close_sd: float = _LIMITS.close_sd,
) -> Validation:
    """Say where an R-INLA fit is right, and where it is not.

    ``validate("fit.rds")`` reads the model from a saved fit, and samples it until each verdict is decided. The
    result's ``fit`` is that fit by MCMC. ``validate(fit, inla)`` compares a finished fit of the same model and data.

    Parameters
    ----------
    inla
        A file from ``saveRDS`` or ``save``, a folder of ``write.csv`` tables, or a dict of data frames under
        R-INLA's names, such as ``"summary.fixed"``. Without ``run_r``, nothing in a file is run.
    graph, objects
        What a saved fit lacks: its graph, or an ``.RData`` file of objects that its formula names. A finished fit's
        own graph is tried by default.
    out, overwrite, progress, seed
        As for ``fit``. The folder also gets the model's config and the validation page.
    max_draws
        The cap on each chain. By default it is 16,000, or fewer where the draws would take over 2 GB.
    layout
        Whose order and transforms numbered hyperparameters have: "inlamsm", "bigdm" or "note". It is needed only
        when several would fit. "none" leaves the hyperparameters out.
    name
        Which fit, if the file holds several. One in a list is named as in "models.bym".
    run_r
        Let R evaluate a saved fit's own rgeneric model. This runs the file's code, so trust the file.
    agree_mean, close_mean
        The largest differences of means, in posterior sds, that agree and that are close.
    agree_sd, close_sd
        The same for the ratio of sds, either way up.
    """
    thresholds = Thresholds(agree_mean, agree_sd, close_mean, close_sd)
    options = validation.Options(graph, objects, layout, name, thresholds, max_draws, seed, overwrite, run_r)
    if isinstance(fit, str | Path) and inla is None and not Path(fit).is_dir():
        return validation.validate_file(Path(fit), None if out is None else Path(out), options, progress)
    result = result_of(fit, "validate")
    if inla is None:
        raise InputError('validate needs R-INLA\'s result too, as in validate(fit, "inla_fit.rds").')
    of_saved_fit = {"out": out, "max_draws": max_draws, "seed": seed, "run_r": run_r or None}
    for key in (key for key, value in of_saved_fit.items() if value is not None):
        raise InputError(f"{key} goes with a saved fit alone, and not with a finished fit.")
    check_options(layout, thresholds)
    return Validation(result, counterpart(result, inla, graph, objects, name), layout, thresholds)


def translate(
    inla: str | Path,
    *,
    graph: GraphSource | None = None,
    objects: NamedObjects | None = None,
    layout: str | None = None,
    name: str | None = None,
    run_r: bool = False,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Translation:
    """The model of a saved R-INLA fit, checked against its results. ``fit(**translation.keywords)`` samples it.

    What cannot be translated raises ``InputError``. Without ``run_r``, R is not needed and nothing is run.

    Parameters
    ----------
    inla
        A file from ``saveRDS`` or ``save``.
    graph
        A ``Graph`` or a file, if the fit does not hold its graph.
    objects
        Other objects that it does not hold: an ``.RData`` file, or a dict of graphs, matrices and paths by name.
    layout
        Whose multivariate model an rgeneric is: "inlamsm", "bigdm" or "note".
    name
        Which fit, if the file holds several. One in a list is named as in "models.bym".
    run_r
        Let R evaluate the fit's own rgeneric model. This runs the file's code, so trust the file.
    out, overwrite
        A folder for the config, table, graph and matrices, and whether to replace other files of those names.
    """
    translation = translate_file(inla, graph, objects, layout, name, run_r)
    if out is not None:
        write_translation(translation, out, overwrite)
    return translation


def compare(
    fits: Mapping[str, Fit | CrossValidation] | Sequence[Fit | CrossValidation],
    *,
    refit: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same responses by leave-one-out, best first, with WAIC and DIC. Or rank their cross-validations.

    ``elpd_diff`` is the gap to the best fit, and ``se_diff`` its standard error. ``high_k`` counts the rows at
    which leave-one-out is unreliable. Fits in a list are named by their place, from 1. The other arguments are those
    of ``Fit.criteria``.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {str(at): entry for at, entry in enumerate(fits, 1)}
    if studies := {name: entry for name, entry in named.items() if isinstance(entry, CrossValidation)}:
        if len(studies) < len(named) or refit:
            raise InputError("cross-validations compare with each other alone, and take no refit=True.")
        return rank_by_refits(studies)
    results = {name: result_of(entry, "compare") for name, entry in named.items()}
    where = Workers.checked(client, workers)
    return rank(results, lambda result: refitted_criteria(result, where, progress) if refit else result.criteria)


def cross_validate(
    fit: Fit,
    *,
    folds: int | None = None,
    by: str | None = None,
    future: int | None = None,
    horizon: int = 1,
    seed: int = 1,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Fit the model again without each part of the table, and score its predictions of that part.

    Parameters
    ----------
    folds
        The number of random parts. Without ``by`` and ``future`` it is 10.
    by
        A column whose values are left out whole: one at a time, or dealt into ``folds``.
    future, horizon
        Predict each of the last ``future`` periods from those that are at least ``horizon`` periods before it.
    seed
        Of the random parts.
    client, workers, progress
        As in ``fit_many``.
    """
    scheme, where = cross_validation.Scheme(folds, by, future, horizon, seed), Workers.checked(client, workers)
    split = cross_validation.planned(result_of(fit, "cross_validate"), scheme)
    return cross_validation.cross_validate(split, where, progress)


@takes_settings
def calibrate(
    formula: str,
    table: pd.DataFrame | str | Path,
    graph: GraphSource | None = None,
    *,
    simulations: int = 200,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    **settings: Unpack[Keywords],
) -> Calibration:
    """Check the sampler by simulation-based calibration. The other arguments are those of ``fit`` and ``fit_many``.

    Each simulation draws parameters and responses from the prior, which must be proper, and runs one chain.
    """
    problem = prepare(Settings.from_call(formula, table, graph, settings), check_posterior=False)
    return study.calibrate(problem, simulations, progress, Workers.checked(client, workers))


@takes_settings
def simulate(
    formula: str,
    table: pd.DataFrame | str | Path,
    graph: GraphSource | None = None,
    *,
    simulations: int = 1,
    **settings: Unpack[Keywords],
) -> list[simulation.Simulated]:
    """Data sets from a model, on the table's areas, covariates and expected counts, each with its truth.

    The arguments are those of ``fit``. State every fixed effect and hyperparameter under the key of its prior, as
    in ``intercept=0, sigma=0.5, phi=0.8``. A term's own go under ``priors``. One that is given a prior is drawn
    afresh for each data set.

    The table needs no response, unless ``population`` is to be standardised. The expected counts that come of that
    are then added to each table, as ``standardised_expected``.
    """
    return simulation.simulate(Settings.from_call(formula, table, graph, settings), simulations)


@takes_settings
def prior_predictive(
    formula: str, table: pd.DataFrame | str | Path, graph: GraphSource | None = None, **settings: Unpack[Keywords]
) -> Any:
    """Draws of the parameters and of the responses from the prior, for ArviZ. The arguments are those of ``fit``.

    The groups are ``prior`` and ``prior_predictive``, with one chain of ``draws`` independent draws. Every
    prior must be proper.
    """
    return simulation.prior_predictive(Settings.from_call(formula, table, graph, settings))
