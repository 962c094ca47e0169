"""The spatial and the unstructured part of a BYM-type effect."""

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.errors import InputError
from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.results.result import Result
from mbym_jax.sampling.devices import on_host


def effect_parts(fit: Result) -> pd.DataFrame:
    """Posterior means of the spatial part ``F A`` and the unstructured part ``V B``, for each cell.

    Only ``Z`` is stored. Given it, ``F`` is Gaussian with the precision ``I (x) S + A (B'B)^-1 A' (x) I``, and its
    constrained mean is averaged over 200 draws.
    """
    (chain, draw), model = fit.thinned(200), fit.model
    posterior, field = fit.posterior, model.field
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
    return fit.areas[["area", "outcome"]].assign(**parts)
