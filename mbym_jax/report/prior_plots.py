"""Each hyperparameter's posterior, under the density of its prior."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mbym_jax.errors import InputError
from mbym_jax.models.priors.marginals import Marginal
from mbym_jax.report.figures import ORANGE, panels, styled
from mbym_jax.report.plots import MAX_PANELS, free_parameters, histogram, legend_below
from mbym_jax.results.draws import scalars
from mbym_jax.results.result import Result
from mbym_jax.sampling.devices import on_host

POINTS = 400


def prior_marginals(fit: Result) -> dict[str, Marginal]:
    """The hyperparameters whose prior density is known, under their names in the summary."""
    if fit.settings.lost_a_prior or fit.settings.lacks_code:
        return {}
    found: list[Marginal | None] = []
    places = {}
    for known in [term.marginals() for term in fit.model.terms] + [group.marginals() for group in fit.model.extra]:
        for name, marginals in known.items():
            if name in fit.posterior:
                draw = fit.posterior[name][:1, :1]
                places[name] = draw.copy(data=len(found) + np.arange(draw.size).reshape(draw.shape))
                found += marginals
    named = {name: found[place.item()] for name, place in scalars(xr.Dataset(places), fit.dataset)}
    return {name: found for name, found in named.items() if found is not None}


@styled
def prior_and_posterior(fit: Result) -> Figure:
    """A prior is drawn from its density. Only a marginal that has no known density is drawn from draws."""
    drawn = [(name, draws) for name, draws in free_parameters(fit).items() if not name.startswith("beta[")]
    if not drawn:
        raise InputError("every hyperparameter is fixed, so there is nothing to draw.")
    figure, axes = panels(len(drawn), columns=4 if len(drawn) <= MAX_PANELS else 6)
    known = prior_marginals(fit)
    for axis, (name, draws) in zip(axes, drawn, strict=True):
        # Show the prior's bulk too, unless that would squeeze the posterior into a line.
        reach = draws.mean() + 8 * draws.std() * np.array([-1, 1])
        if name in known:
            with on_host():
                _with_density(axis, name, draws, known[name], reach)
        elif name in fit.hyperprior:
            _with_draws(axis, name, draws, fit.hyperprior[name], reach)
        else:
            histogram(axis, name, draws, draws[0, :1], "posterior")
    legend_below(figure)
    return figure


def _with_density(axis: Any, name: str, draws: np.ndarray, prior: Marginal, reach: np.ndarray) -> None:
    def curve(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        x = low + (high - low) * (np.arange(POINTS) + 0.5) / POINTS
        return x, prior.at(x)

    x, density = curve(*np.clip(reach, prior.low, prior.high))
    mass = np.cumsum(density)
    bulk = x[np.searchsorted(mass, mass[-1] * np.array([0.001, 0.99]))] if mass[-1] > 0 else draws[0, :1]
    edges = histogram(axis, name, draws, bulk, "posterior")
    peak = axis.get_ylim()[1]
    x, density = curve(edges[0], edges[-1])
    axis.plot(x, density, color=ORANGE, label="prior")
    # A pole of the prior runs off the top. The bottom leaves room for a prior that is all but 0.
    top = np.clip(1.05 * density.max(), peak, 2 * peak)
    axis.set_ylim(-top / 80, top)


def _with_draws(axis: Any, name: str, draws: np.ndarray, prior: np.ndarray, reach: np.ndarray) -> None:
    edges = histogram(axis, name, draws, np.clip(np.quantile(prior, [0.01, 0.99]), *reach), "posterior")[::2]
    density = np.histogram(prior, edges)[0] / prior.size / np.diff(edges)
    axis.stairs(density, edges, baseline=None, color=ORANGE, linestyle="--", label="prior, from draws")
