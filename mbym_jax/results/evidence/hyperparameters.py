"""A proposal for the hyperparameters, fitted to a fit's draws. A poor one costs precision, and causes no bias."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy import stats

from mbym_jax.sampling.devices import quickly
from mbym_jax.sampling.moves.mixture import Mixture
from mbym_jax.sampling.moves.proposal import DEGREES_OF_FREEDOM, GAMMA_SHAPE, Proposal
from mbym_jax.sampling.target.density import Target

# The proposal is fitted to about this many draws.
FITTED_DRAWS = 2000
# A mode gets a part of its own if it has this many of them for each hyperparameter.
LEAST_DRAWS = 5
# The share of each part that is wider, and untransformed. It bounds the weights in the tails.
DEFENSIVE_SHARE = 0.25
MOST_STEPS, SETTLED = 60, 1e-3


class Proposed(NamedTuple):
    """Unconstrained hyperparameters ``(draw, hyperparameter)``, NaN where out of range, and their log density."""

    hypers: np.ndarray
    log_density: np.ndarray


def _preimages(
    function: Callable[[Array], Array], values: np.ndarray, start: np.ndarray, reach: np.ndarray | float
) -> np.ndarray:
    """Solve ``function(x) = value`` for each row of ``values``, by Gauss-Newton steps of at most ``reach``."""
    linearised = quickly(jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x))))
    found = np.tile(start, (len(values), 1))
    spread = values.std(axis=0)
    units = np.where(spread > 1e-9 * abs(values).max(axis=0), spread, 1.0)
    for _ in range(MOST_STEPS):
        reached, slopes = jax.device_get(linearised(found))
        misses, slopes = np.nan_to_num((values - reached) / units), np.nan_to_num(slopes / units[:, None])
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-100)
        steps = (np.linalg.pinv(slopes / lengths) @ misses[..., None])[..., 0] / lengths[:, 0]
        found += np.clip(steps, -reach, reach)
        if abs(steps).max() < SETTLED:
            break
    return found


def unconstrained_fixed(target: Target, parameters: xr.Dataset) -> np.ndarray:
    """Return the posterior mean of the fixed effects, as ``theta`` holds them."""
    coordinates = target.coordinates
    start = coordinates.start[: coordinates.fixed]
    if len(target.model.normal_coefficients) == coordinates.fixed:
        return start  # a normal prior has the same expansion at every point
    mean = parameters["beta"].values.mean(axis=(0, 1), dtype=float)
    reach = np.where(np.isin(np.arange(len(start)), target.model.normal_coefficients), np.inf, 1.0)
    return _preimages(lambda theta: coordinates.decode_fixed(theta)[0], mean[None], start, reach)[0]


def unconstrained_hypers(
    target: Target, report: Callable[[Array], dict[str, Array]], parameters: xr.Dataset, chosen: np.ndarray
) -> np.ndarray:
    """Return the ``chosen`` draws as ``theta`` holds them. A fit keeps only what ``report`` makes of those."""
    start = target.coordinates.start[target.coordinates.hyper]
    names = [name for name in jax.eval_shape(report, start) if name in parameters]
    count = parameters.sizes["chain"] * parameters.sizes["draw"]
    values = np.hstack([parameters[name].values.reshape(count, -1)[chosen] for name in names], dtype=float)
    known = np.flatnonzero(np.isfinite(values).all(axis=0))  # a family's parameter is NaN in the other families

    def reported(hyper: Array) -> Array:
        entries = report(hyper)
        return jnp.concatenate([entries[name].ravel() for name in names])[known]

    return _preimages(reported, values[:, known], start, 1.0)


def fitted_mixture(hypers: np.ndarray, modes: np.ndarray) -> Mixture:
    """Give each of the draws' ``modes`` the jumps' two proposals. A light mode gets more than its share."""
    parts = [hypers[modes == mode] for mode in np.unique(modes)]
    parts = [part for part in parts if len(part) >= LEAST_DRAWS * (hypers.shape[1] + 1)] or [hypers]
    components, weights = [], []
    for part in parts:
        main = Proposal.fit(part)
        components += [main, main.defensive(part)]
        weights += [(1 - DEFENSIVE_SHARE) * len(part) ** 0.5, DEFENSIVE_SHARE * len(part) ** 0.5]
    return Mixture.of(components, np.array(weights))


def propose(mixture: Mixture, count: int, rng: np.random.Generator) -> Proposed:
    """Draw independently. ``Mixture.locate`` lacks the constant of Student's t, which is put back."""

    def one(component: Proposal, t: Array) -> tuple[Array, Array]:
        hyper = component.propose(t, jnp.zeros(()), jnp.zeros(()), jnp.ones(()))  # a step of size 0 stays at t
        return hyper, mixture.locate(hyper).log_density

    size = mixture.components.centre.shape[1]
    chosen = rng.choice(len(mixture.weights), count, p=np.asarray(mixture.weights))
    components = jax.tree.map(lambda part: part[chosen], mixture.components)
    t = rng.standard_t(DEGREES_OF_FREEDOM, (count, size))
    hypers, log_kernel = jax.device_get(quickly(jax.vmap(one))(components, t))
    constant = stats.t.logpdf(0, DEGREES_OF_FREEDOM) + GAMMA_SHAPE * np.log(DEGREES_OF_FREEDOM)
    return Proposed(hypers, log_kernel + size * constant)
