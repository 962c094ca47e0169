"""A fit as ArviZ's groups. What follows from the draws is worked out when it is first read."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.predictor import Variables
from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.models.log_prior import log_priors
from mbym_jax.models.model import Model
from mbym_jax.models.simulation import draw_hyperprior, draw_prior, draw_prior_responses
from mbym_jax.results.derived.residuals import replicated
from mbym_jax.results.draws import SAMPLE, for_arviz, import_arviz, labelled, variables_of
from mbym_jax.results.result import Result
from mbym_jax.results.stored import lazy
from mbym_jax.sampling.devices import on_host

PRIOR_DRAWS, FEWEST_PRIOR_DRAWS = 1000, 100


def to_arviz(fit: Result, integrated: bool, prior: bool, seed: int) -> Any:
    """docs/arviz.md describes the groups."""
    groups = {name: group for name, group in fit.groups.items() if name not in ("log_likelihood", "observed_data")}
    if fit.settings.lacks_family and not prior:
        notice("These are the stored draws alone. For risks and replicates, use mb.load(folder, family=...).")
        return for_arviz({name: lazy.read_once(group) for name, group in fit.groups.items()})
    risk = _risk(fit, variables_of(fit.posterior), fit.sample_shape)
    # ArviZ's loo takes the ESS of all the posterior, so it fails on a risk that is unknown.
    home = "predictions" if fit.grid.terms_without_levels() else "posterior"
    groups[home] = groups.get(home, xr.Dataset()).assign(risk=risk)
    groups |= _of_rows(fit, integrated, seed)
    if not integrated and not fit.settings.lost_a_prior and not fit.settings.lacks_code:
        groups["log_prior"] = _log_prior(fit)
    if prior:
        groups |= _prior(fit, seed)
    return for_arviz({name: lazy.read_once(group) for name, group in groups.items()})


def _risk(fit: Result, variables: Variables, samples: tuple[int, ...]) -> xr.DataArray:
    """``(chain, draw, area, period, outcome)``, without the periods if there are none."""
    data, cells = fit.dataset, np.arange(fit.grid.size).reshape(fit.grid.shape).T
    labels = {"area": data.graph.ids, **(data.periods.labels if data.periods else {}), "outcome": data.outcomes}
    cell, shape = cells.ravel(), (*samples, *map(len, labels.values()))
    draws = lazy.LazyDraws(shape, float, lambda at: fit.grid.risk(variables, cell[at], fit.family.inverse_link))
    return labelled(data, {"risk": (tuple(labels), draws)}).assign_coords(
        {dim: np.array(names, dtype=str) for dim, names in labels.items()}
    )["risk"]


def _response_type(fit: Result) -> type:
    """ArviZ 1 tells counts by their type. Before it, loo_pit runs a spline through integers, and so mixes the rows."""
    responses = fit.dataset.response[fit.dataset.informative]
    whole = fit.family.counts.all() and (responses % 1 == 0).all()
    return int if whole and not import_arviz().__version__.startswith("0.") else float


def _as_type(responses: np.ndarray, kind: type) -> np.ndarray:
    return responses if kind is float else np.minimum(responses, 2**62).astype(kind)


def _of_rows(fit: Result, integrated: bool, seed: int) -> dict[str, xr.Dataset]:
    """The rows that have a response. loo_pit is right only if the replicates are drawn from the likelihood's law."""
    rows, kind = np.flatnonzero(fit.dataset.informative), _response_type(fit)
    predictor = (lambda at: fit.integrated.predictor(at)) if integrated else fit.row_predictor
    new = replicated(fit, rows, predictor, np.arange(fit.sample_shape.draws), seed)

    def group(read: Callable[[np.ndarray], np.ndarray], dtype: type) -> xr.Dataset:
        draws = lazy.LazyDraws(new.shape, dtype, lambda at: read(at).reshape(len(at), *fit.sample_shape))
        coords = {dim: fit.posterior[dim] for dim in SAMPLE} | {"row": rows}
        own_effects = "integrated out" if integrated else "as in the posterior"
        return xr.Dataset({"response": (tuple(coords), lazy.for_xarray(draws))}, coords, {"own_effects": own_effects})

    def log_likelihood(at: np.ndarray) -> np.ndarray:
        return fit.integrated.log_likelihood(rows[at]) if integrated else fit.row_log_likelihood(rows[at])

    return {
        "observed_data": xr.Dataset({"response": ("row", _as_type(fit.dataset.response[rows], kind))}, {"row": rows}),
        "log_likelihood": group(log_likelihood, float),
        "posterior_predictive": group(lambda at: _as_type(new.read(at), kind), kind),
    }


def _log_prior(fit: Result) -> xr.Dataset:
    values = {name: draws for name, (_, draws) in variables_of(fit.posterior.drop_vars(fit.term_names)).items()}
    with on_host():
        found = log_priors(fit.model, values, fit.sample_shape)
    if unknown := [name for name, density in found.items() if density is None]:
        notice(f"log_prior leaves out {first_few(unknown)}, whose prior does not follow from the stored draws.")
    return labelled(fit.dataset, {name: ((), density) for name, density in found.items() if density is not None})


def prior_groups(dataset: Dataset, model: Model, count: int, seed: int) -> dict[str, xr.Dataset]:
    """``prior`` and ``prior_predictive``, as one chain of independent draws."""
    rng = np.random.default_rng(seed)
    with on_host():
        prior = draw_prior(model, count, rng)
    responses = {"response": (("row",), draw_prior_responses(model, dataset, prior, rng)[None])}
    return {"prior": labelled(dataset, prior.variables(model)), "prior_predictive": labelled(dataset, responses)}


def _prior(fit: Result, seed: int) -> Mapping[str, xr.Dataset]:
    model, data = fit.model, fit.dataset
    if fit.settings.lost_a_prior:
        raise InputError("this fit has a prior that was a NumPyro object, which its files cannot hold.")
    if model.improper:
        notice(
            f"The prior of {first_few(model.improper)} is flat or has no exact draws. So the group prior has only the "
            "other hyperparameters, and there is no prior_predictive."
        )
        drawn = draw_hyperprior(model, PRIOR_DRAWS, seed)
        return {"prior": labelled(data, drawn)} if drawn else {}
    size = max(len(data.area), sum(term.size for term in model.terms))
    count = int(np.clip(lazy.LARGE_VALUES // size, FEWEST_PRIOR_DRAWS, PRIOR_DRAWS))
    groups = prior_groups(data, model, count, seed)
    responses = groups["prior_predictive"].isel(row=np.flatnonzero(data.informative))
    return {
        "prior": groups["prior"].assign(risk=_risk(fit, variables_of(groups["prior"]), (1, count))),
        "prior_predictive": responses.map(lambda drawn: drawn.copy(data=_as_type(drawn.values, _response_type(fit)))),
    }
