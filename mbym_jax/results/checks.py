"""What a fit says about itself: the parts of its effect, and its residuals."""

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.errors import InputError
from mbym_jax.graph.cholesky import SparseCholesky
from mbym_jax.models.model import Model
from mbym_jax.models.simulation import draw_responses
from mbym_jax.results.result import Result
from mbym_jax.sampling.devices import on_host


def _thinned(fit: Result, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The chain and the draw of about ``count`` evenly spaced samples."""
    total = int(np.prod(fit._sample_shape))
    chain, draw = np.unravel_index(np.arange(0, total, max(total // count, 1)), fit._sample_shape)
    return chain, draw


def effect_parts(fit: Result, model: Model) -> pd.DataFrame:
    """Posterior means of the spatial part ``F A`` and the unstructured part ``V B``, for each cell.

    Only ``Z`` is stored. Given it and the hyperparameters the field is Gaussian, and its mean is averaged over
    200 draws.
    """
    chain, draw = _thinned(fit, 200)
    posterior, field = fit._posterior, model.field
    values = {
        str(name): array.values[chain, draw].reshape(len(chain), -1)
        for name, array in posterior.data_vars.items()
        if name != "effect"
    }
    if "sigma" in values:
        covariance = posterior["covariance"].values[chain, draw] if "covariance" in posterior else None
        values["scale_tril"] = values["sigma"][..., None] if covariance is None else np.linalg.cholesky(covariance)
    if not model.latent.has_parts:
        raise InputError("this model's effect is all of one kind, so it has no spatial and unstructured parts.")
    with on_host():
        forms = jax.device_get(jax.jit(jax.vmap(model.form))(values))

    identity, spatial = np.eye(model.shape[0]), np.zeros(model.shape)
    factor, indicator = SparseCholesky(field.structure + sparse.eye_array(field.n)), field.groups.indicator
    entries, on_diagonal = factor.upper.data.copy(), factor.upper.indptr[1:] - 1
    effects = posterior["effect"].values[chain, draw].mT.astype(float)
    for loading, noise, effect in zip(forms.field_loading, forms.noise_loading, effects, strict=True):
        gain = loading @ np.linalg.inv(noise.T @ noise + 1e-8 * np.trace(loading.T @ loading) * identity)
        # Along these axes the columns of F are independent, with the precisions S + strength I.
        strengths, axes = np.linalg.eigh(gain @ loading.T)
        for strength, axis in zip(np.maximum(strengths, 1e-8), axes.T, strict=True):
            entries[on_diagonal] = field.product.diagonal + strength
            factor.refactor(entries)
            free, response = factor.solve(axis @ gain @ effect), factor.solve(field.groups.member * 1.0)
            excess = indicator @ free - axis @ model.latent.field_sums(effect, loading)
            mean = free - response * (excess / (indicator @ response) @ indicator)
            spatial += np.outer(axis @ loading, mean) / len(chain)
    parts = {"spatial": spatial.ravel(), "unstructured": (effects.mean(axis=0) - spatial).ravel()}
    return fit._areas[["area", "outcome"]].assign(**parts)


def replicates(fit: Result, count: int = 400) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For about ``count`` samples: each row's mean response, its variance and a new one, all ``(sample, row)``."""
    data, family = fit._dataset, fit._family
    chain, draw = _thinned(fit, count)
    eta = fit._posterior["effect"].values[chain, draw][:, data.area, data.outcome].astype(float)
    if data.terms:
        eta += fit._posterior["beta"].values[chain, draw] @ data.design.T
    sample = np.ravel_multi_index((chain, draw), fit._sample_shape)
    extra = {name: values[sample][:, data.outcome] for name, values in fit._extra().items()}
    mean = family.mean(eta)
    new = draw_responses(family, data, eta, extra, np.random.default_rng(0))
    return data.exposure * mean, family.variance(mean, data.exposure, extra), new


def morans_i(values: np.ndarray, adjacency: sparse.csr_array) -> np.ndarray:
    """Moran's I of each row of ``values`` ``(sample, area)``."""
    centred = values - values.mean(axis=1, keepdims=True)
    return values.shape[1] / adjacency.sum() * ((centred @ adjacency) * centred).sum(axis=1) / (centred**2).sum(axis=1)


def residual_autocorrelation(fit: Result) -> pd.DataFrame:
    """Moran's I of each outcome's Pearson residuals, against what the model itself would produce.

    Residuals are taken at each draw. ``morans_i`` is their mean I, ``low`` and ``high`` bound 95% of the I of
    replicated data, and ``p_value`` is how often replicated data have the larger I.
    """
    data, (outcomes, areas) = fit._dataset, fit._dataset.shape
    mean, variance, new = replicates(fit)
    rows = np.flatnonzero(data.informative & ~np.isnan(data.response))
    to_cells = sparse.csr_array(
        (np.ones(len(rows)), (np.arange(len(rows)), data.cell[rows])), (len(rows), outcomes * areas)
    )
    spread = np.sqrt(variance[:, rows] @ to_cells)
    table = {}
    for at, outcome in enumerate(data.outcomes):
        known = np.unique(data.area[rows][data.outcome[rows] == at])
        adjacency, cells = data.graph.adjacency[known][:, known], at * areas + known
        table[outcome] = [np.nan] * 4
        if adjacency.nnz:
            residuals = (((y - mean)[:, rows] @ to_cells)[:, cells] / spread[:, cells] for y in (data.response, new))
            actual, replicated = (morans_i(own, adjacency) for own in residuals)
            table[outcome] = [actual.mean(), *np.quantile(replicated, [0.025, 0.975]), (replicated >= actual).mean()]
    return pd.DataFrame(table, ["morans_i", "low", "high", "p_value"]).T.rename_axis("outcome")
