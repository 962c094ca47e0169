"""Whether a term of the fit and a translated one have the same density, and the same hyperpriors."""

import math
from collections import defaultdict
from collections.abc import Mapping
from enum import IntEnum
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.primitives import Message
from scipy.sparse.linalg import spsolve

from mbym_jax.distributions.fields.field import Field
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.models.priors.named import Prior, support_bounds
from mbym_jax.models.priors.parameters import log_densities
from mbym_jax.models.terms.term import Term
from mbym_jax.results.result import Result

# If the ratio of two priors has this coefficient of variation under the posterior, changing one for the other moves
# no mean by more than this many sds (Cauchy-Schwarz).
NEGLIGIBLE = 0.03
# The number of the fit's draws at which priors are compared.
POINTS = 500
# Tables that went through a text file keep about this many digits.
ROUNDING = 1e-6
# A fixed hyperparameter is typed on one scale here and on another in R, so it keeps fewer.
FIXED_ROUNDING = 1e-3


class Difference(IntEnum):
    """How two terms differ, from the least to the greatest."""

    NONE = 0
    PRIORS = 1
    DIAGONAL = 2
    STRUCTURE = 3


def largest_move(log_ratio: np.ndarray) -> float:
    """Bound, in sds, how far reweighting the draws by this ratio moves any mean."""
    if not np.isfinite(log_ratio.max()):
        return np.inf
    weights = np.exp(log_ratio - log_ratio.max())
    return float(weights.std() / weights.mean())


def draws_of(fit: Result, variable: str) -> np.ndarray:
    """Return the draws ``(point, entry)`` at which priors are compared."""
    chain, draw = fit.thinned(POINTS)
    return fit.posterior[variable].values[chain, draw].reshape(len(chain), -1).astype(float)


def _log_ratio(ours: Prior, theirs: Prior, draws: np.ndarray) -> np.ndarray:
    our_density, their_density = (sum(log_densities([prior], draws[:, None])) for prior in (ours, theirs))
    return np.zeros(len(draws)) + np.asarray(their_density - our_density)


def _covers(ours: Prior, theirs: Prior) -> bool:
    """Reweighting the draws cannot show values that the fit's prior rules out."""
    if isinstance(ours, float) or isinstance(theirs, float):
        return True
    (low, high), (their_low, their_high) = support_bounds(ours), support_bounds(theirs)
    return low <= their_low + ROUNDING and high >= their_high - ROUNDING


def same_prior(ours: Prior, theirs: Prior, draws: np.ndarray) -> bool:
    """Tell whether two priors of one number, which has these draws, give the same posterior."""
    if isinstance(ours, float) or isinstance(theirs, float):
        return type(ours) is type(theirs) and math.isclose(ours, theirs, rel_tol=FIXED_ROUNDING, abs_tol=1e-9)
    return _covers(ours, theirs) and largest_move(_log_ratio(ours, theirs, draws)) <= NEGLIGIBLE


def _projected(field: Field, x: np.ndarray) -> np.ndarray:
    """Project the first axis on what the constraints allow."""
    basis, flat = field.basis, x.reshape(len(x), -1)
    return (basis @ spsolve((basis.T @ basis).tocsc(), basis.T @ flat).reshape(field.dimension, -1)).reshape(x.shape)


def effect_from_noise(term: Term, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make an effect that the constraints allow, flat and as an event, however the levels are numbered."""
    x = np.bincount(term.position, noise, term.size).reshape(term.shape)
    for axis, factor in ((2, term.structure), (1, term.second)):
        x = x if factor is None else _projected(factor.field, x.swapaxes(0, axis)).swapaxes(0, axis)
    event = x.swapaxes(1, 2) if term.second else x[:, 0].T if term.structure.multivariate else x[:, 0]
    if term.structure.has_parts:
        event = np.stack([event, event / 2], axis=int(not term.structure.multivariate))
    return x.ravel(), event


def _effect_and_log_density(term: Term, draw: Mapping[str, np.ndarray]) -> np.ndarray:
    """Make an effect from noise on the rows, and return its value in each row, and then its log density at a draw.

    The values show constraints along flat directions, which the density does not. Any diagonal is left out.
    """
    noise = np.random.default_rng(0).normal(size=len(term.position))
    reached = np.ones(len(noise), bool) if term.slope is None else term.slope != 0
    x, event = effect_from_noise(term, np.where(reached, noise, 0))
    values = {term.key(name): jnp.asarray(value) for name, value in draw.items()}
    return np.append(x[term.position[reached]], term.distribution(values).log_prob(event).sum())


def _log_hyperprior(term: Term, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Evaluate the joint prior of the hyperparameters, with the factors of any rankdef or determinant."""

    def at(draw: Mapping[str, Array]) -> Array:
        def value(site: Message) -> Array | None:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            name, _, first = site["name"].rpartition("/")[2].rpartition("_")
            return draw[name][int(first) :][: site["fn"].shape()[0]]

        return jnp.asarray(log_density(handlers.substitute(term.sample, substitute_fn=value), (), {}, {})[0])

    return np.asarray(jax.jit(jax.vmap(at))(draws)) if draws else np.zeros(1)


def _priors_by_name(term: Term) -> dict[str, list[Prior]]:
    """Give the priors of each hyperparameter that is a plain vector, under the name that it reports."""
    vectors = [group for group in term.groups if hasattr(group, "priors")]
    return {name: vector.priors for vector in vectors for name in vector.report(defaultdict(lambda: jnp.zeros(1)))}


class TermPair:
    """A term of the fit, and a translated one that reaches the rows alike.

    ``lost`` holds the keys of the priors that the fit's files do not hold.

    Attributes
    ----------
    unknown_priors
        The hyperparameters whose prior is not known on one side or the other.
    """

    def __init__(self, fit: Result, ours: Term, theirs: Term, translation: Translation, lost: set[str]) -> None:
        self.fit, self.ours, self.theirs, self._translation = fit, ours, theirs, translation
        our_priors, their_priors = _priors_by_name(ours), _priors_by_name(theirs)
        shared = [name for name in their_priors if len(our_priors.get(name, ())) == len(their_priors[name])]
        self.unknown_priors = [
            name for name in shared if theirs.key(name) in translation.unread_priors or lost & {name, "priors"}
        ]
        self._has_same_parameters = len(shared) == len(ours.groups) == len(theirs.groups)
        self._draws = {name: draws_of(fit, ours.key(name)) for name in shared}
        # Each number's name, its two priors and its draws.
        self._numbers = [
            (name, *number)
            for name in shared
            for number in zip(our_priors[name], their_priors[name], self._draws[name].T, strict=True)
        ]

    def renamed(self, variable: str) -> str:
        """Return the fit's name for a variable of the translated term."""
        return self.ours.key(variable.removeprefix(self.theirs.key("")))

    def unlike_priors(self) -> list[str]:
        """List the hyperparameters whose priors differ, each taken alone."""
        unlike = (name for name, ours, theirs, draws in self._numbers if not same_prior(ours, theirs, draws))
        return [name for name in dict.fromkeys(unlike) if name not in self.unknown_priors]

    @cached_property
    def difference(self) -> Difference:
        """Return the greatest way in which the two differ."""
        if not self._has_same_structure():
            return Difference.STRUCTURE

        effect = next(effect for effect in self._translation.effects if effect.variable == self.theirs.name)
        summary = self._translation.saved.effects[effect.name].iloc[effect.rows]
        squares, variances = np.square(summary[["mean", "sd"]]).sum()
        pull = abs(self.ours.diagonal - self.theirs.diagonal) * np.sqrt(squares * variances + variances**2 / 2)
        if pull > NEGLIGIBLE:
            return Difference.DIAGONAL

        # The hyperpriors are taken together, since a determinant or a rankdef may make up for a prior.
        log_ratio = _log_hyperprior(self.theirs, self._draws) - _log_hyperprior(self.ours, self._draws)
        for name, ours, theirs, draws in self._numbers:
            if name in self.unknown_priors:
                log_ratio = log_ratio - _log_ratio(ours, theirs, draws)
            elif not _covers(ours, theirs):
                return Difference.PRIORS
        return Difference.NONE if largest_move(log_ratio) <= NEGLIGIBLE else Difference.PRIORS

    def _has_same_structure(self) -> bool:
        ours, theirs = self.ours, self.theirs
        if not self._has_same_parameters or ours.size != theirs.size:
            return False
        # generic2's joint constraint is a correction, which vanishes at an effect that sums to zero.
        if ours.structure.corrected_by != theirs.structure.corrected_by:
            return False
        centres = [np.zeros(term.shape) + (0 if term.centre is None else term.centre) for term in (ours, theirs)]
        if not np.allclose(centres[0].ravel(), centres[1].ravel(), rtol=ROUNDING, atol=ROUNDING):
            return False
        for _, prior, their_prior, draws in self._numbers:
            if float in (type(prior), type(their_prior)) and not same_prior(prior, their_prior, draws):
                return False
        for at in (0, -1):
            draw = {name: draws[at] for name, draws in self._draws.items()}
            here, there = _effect_and_log_density(ours, draw), _effect_and_log_density(theirs, draw)
            if not np.allclose(here, there, rtol=ROUNDING, atol=ROUNDING):
                return False
        return True
