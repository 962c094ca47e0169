"""Where the search for a user's model starts, and a point near its mode at which its shape can be measured."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from mbym_jax.errors import InputError
from mbym_jax.sampling.devices import quickly
from mbym_jax.traced.roles import UserModel
from mbym_jax.traced.statements import Arrays

# Unconstrained values, nearest to zero first.
GRID = np.array(sorted(np.sinh(np.linspace(-4, 4, 65)), key=abs))
# A start may lie this far below the top of its prior, in log density.
LOWEST_START = 6.0
# Each effect is held near zero as if it had this sd.
EFFECT_SD = 0.5
TRIES = 50


class Reference(NamedTuple):
    """The unconstrained values of the small sites, and the effects of the latent ones."""

    free: Arrays
    shifts: Arrays


class Starts:
    """Nothing here needs to be accurate for the draws to be exact."""

    def __init__(self, user: UserModel) -> None:
        self._user, self._names = user, [*user.small.shapes, *user.names("observed", "factor")]
        self._names += [site.name for site in user.latent if user.found[site.name].effect is None]
        self._shapes = {site.name: site.shape for site in user.latent}
        self._ends = np.cumsum([user.small.size, *map(np.prod, self._shapes.values())])
        self.log_priors: Callable[[np.ndarray], Array] = quickly(self._log_priors)
        self._cost = quickly(jax.value_and_grad(self._penalised, has_aux=True))

    def _log_priors(self, free: Array) -> Array:
        """Those of the small sites, one by one."""
        shifts = {name: jnp.zeros(shape) for name, shape in self._shapes.items()}
        sites = self._user.shifted(self._user.small.split(free), shifts)
        return jnp.array([sites[name].log_density() for name in self._user.small.shapes])

    def _split(self, vector: np.ndarray | Array) -> Reference:
        pieces = (vector[start:end] for start, end in zip(self._ends, self._ends[1:], strict=False))
        shifts = {name: piece.reshape(shape) for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)}
        return Reference(self._user.small.split(vector), shifts)

    def _log_densities(self, vector: Array) -> Array:
        sites = self._user.shifted(*self._split(vector))
        return jnp.array([sites[name].log_density() for name in self._names])

    def _penalised(self, vector: Array) -> tuple[Array, Array]:
        each = self._log_densities(vector)
        return jnp.square(vector[self._ends[0] :] / EFFECT_SD).sum() / 2 - each.sum(), each

    def _within_priors(self) -> np.ndarray:
        """Each coordinate in turn is as near to zero as its prior allows."""
        free = np.zeros(self._user.small.size)
        for site, span in enumerate(self._user.small.spans.values()):
            for at in range(span.start, span.stop):
                trials = np.where(np.arange(len(free)) == at, GRID[:, None], free)
                heights = np.nan_to_num([self.log_priors(trial)[site] for trial in map(np.array, trials)], nan=-np.inf)
                free[at] = GRID[np.argmax(heights >= heights.max() - LOWEST_START)]
        return free

    def _first(self) -> np.ndarray:
        """A point at which the density and its gradient are finite."""
        start, rng = np.pad(self._within_priors(), (0, self._ends[-1] - self._ends[0])), np.random.default_rng(0)
        finite = np.zeros(len(self._names), int)
        for width in np.linspace(0, 2, TRIES):
            trial = start + width * rng.uniform(-1, 1, len(start)) * np.where(
                np.arange(len(start)) < self._ends[0], 1, 0.1
            )
            (cost, each), gradient = self._cost(trial)
            if np.isfinite(cost) and np.isfinite(gradient).all():
                return trial
            finite += np.isfinite(each)
        if finite.min() == TRIES:
            raise InputError(
                f'the gradient of the log density of the site "{self._with_broken_gradient(start)}" is not finite at '
                f"any of {TRIES} starting points. Leave out the rows that have a missing value or a rate of 0, which "
                "a mask or jnp.where does not keep out of a gradient."
            )
        raise InputError(
            f'the log density of the site "{self._names[np.argmin(finite)]}" is not finite at any of {TRIES} starting '
            "points. Check its observations and its parameters for values that are missing or out of range."
        )

    def _with_broken_gradient(self, vector: np.ndarray) -> str:
        def is_broken(name: str) -> bool:
            gradient = jax.grad(lambda vector: self._user.shifted(*self._split(vector))[name].log_density())(vector)
            return not np.isfinite(gradient).all()

        return next(filter(is_broken, self._names), self._names[-1])

    def reference(self, held: Collection[str]) -> Reference:
        """Climb in the effects, and in the small sites that are not ``held``.

        Scales have to be held, since the joint density is highest where they make no sense.
        """
        start, is_moved = self._first(), np.ones(self._ends[-1], bool)
        for name in held:
            is_moved[self._user.small.spans[name]] = False

        def at(moved: np.ndarray) -> np.ndarray:
            vector = start.copy()
            vector[is_moved] = moved
            return vector

        def objective(moved: np.ndarray) -> tuple[float, np.ndarray]:
            (cost, _), gradient = self._cost(at(moved))
            if not (np.isfinite(cost) and np.isfinite(gradient).all()):
                return 1e100, np.zeros(len(moved))
            return float(cost), np.asarray(gradient)[is_moved]

        found = optimize.minimize(objective, start[is_moved], jac=True, method="L-BFGS-B", options={"maxiter": 300})
        return self._split(at(found.x))
