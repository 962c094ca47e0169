"""The report of a fit."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.models.terms import LATENTS
from mbym_jax.report import maps, plots
from mbym_jax.report.figures import embedded
from mbym_jax.report.pages import render
from mbym_jax.results.criteria import WHY_UNRELIABLE
from mbym_jax.results.residuals import residual_autocorrelation
from mbym_jax.results.result import Result

MEANINGS = {
    "beta": "a fixed effect, on the scale of the linear predictor",
    "sigma": "the standard deviation of the effect",
    "sigma_u": "the standard deviation of the spatial part",
    "sigma_v": "the standard deviation of the unstructured part",
    "phi": "the share of the effect's variance that is spatial",
    "alpha": "the strength of spatial dependence",
    "covariance": "the covariance of the effects of two outcomes",
    "correlation": "the correlation of the effects of two outcomes",
    "tau_v": "the precision of the structured part",
    "tau_u": "the precision of the unstructured part",
    "h2": "the structured share, tau_u / (tau_u + tau_v)",
    "size": "the negative binomial's size: smaller means more overdispersion",
    "noise": "the standard deviation of a measurement",
}


def overview(fit: Result) -> dict[str, Any]:
    """What the report and a notebook both show."""
    model, data = fit.run["config"]["model"], fit.dataset
    return {
        "run": fit.run,
        "model": model,
        "data": data,
        "family": fit.family,
        "structure": LATENTS[model["latent"]].title,
        "options": {
            key: json.dumps(value) for key, value in model.items() if key not in ("formula", "family", "latent")
        },
        "convergence": fit.convergence,
        "cautions": fit.cautions,
        "summary": fit.summary,
        "meanings": {name: MEANINGS[str(name)] for name in fit.posterior if name in MEANINGS},
        "by_factor": "factor" in fit.posterior.dims,
        "missing": int(np.isnan(data.lower).sum()),
        "suppressed": int((data.lower < data.upper).sum()),
    }


def fit_page(fit: Result, parts: Callable[[], pd.DataFrame]) -> str:
    """One page that opens offline. ``parts`` gives those of the effect, which take time to work out."""
    figures = {"checks": plots.predictive_checks(fit)}
    free = plots.free_parameters(fit)
    if free:
        figures["ranks"] = plots.chains(fit, "rank")
    if any(not name.startswith("beta[") for name in free):
        figures["priors"] = plots.prior_and_posterior(fit)
    if "correlation" in fit.posterior:
        figures["correlations"] = plots.correlations(fit)
    if fit.dataset.graph.geometry is not None:
        atlas = maps.Atlas(fit.dataset.graph)
        figures["risk"] = maps.risk_map(fit, atlas)
        figures["exceedance"] = maps.exceedance_map(fit, atlas)
        figures["uncertainty"] = maps.uncertainty_map(fit, atlas)
        if fit.model.latent.has_parts:
            figures["parts"] = maps.parts_map(parts(), atlas)

    areas = fit.areas[["area", "outcome", "observed", "expected", "mean", "q025", "q975", "exceedance"]]
    if (names := fit.area_names()) is not None:
        areas.insert(1, "name", np.tile(names, len(fit.dataset.outcomes)))
    rounded = areas.assign(
        **{name: areas[name].map("{:.7g}".format).astype(float) for name in areas.select_dtypes("number")}
    )
    exceedance = fit.areas.groupby("outcome", sort=False)["exceedance"]
    return render(
        "fit.html",
        **overview(fit),
        figures={name: embedded(figure) for name, figure in figures.items()},
        areas=json.loads(rounded.to_json(orient="split", index=False, double_precision=15)),
        extremes={outcome: (int((own > 0.95).sum()), int((own < 0.05).sum())) for outcome, own in exceedance},
        moran=residual_autocorrelation(fit),
        criteria=fit.criteria,
        why_unreliable=WHY_UNRELIABLE,
    )
