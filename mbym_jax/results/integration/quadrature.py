"""The likelihood of rows at any predictor, and its integrals along lines. JAX must be in double precision."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.data.dataset import Dataset
from mbym_jax.linalg import AnyArray
from mbym_jax.models.families import Likelihood
from mbym_jax.models.families.base import Extra, Family
from mbym_jax.models.observations import Rows, rows_of

# The trapezoid rule in ``z``, for ``t = mode + sd STRETCH sinh(z / STRETCH)``. It reaches 10 sds.
NODES, SPACING, STRETCH = 21, 0.5, 2.5
MOST_NEWTON_STEPS = 40
# The degree of the polynomials that stand for the log likelihood of far rows.
DEGREE = 4


class Responses(NamedTuple):
    """Some rows of the table, which may repeat: the known responses and the ranges, each with their places."""

    blocks: tuple[Rows, ...]
    places: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, dataset: Dataset, family: Likelihood, rows: np.ndarray) -> "Responses":
        known = (dataset.lower == dataset.upper)[rows]
        places = tuple(chosen for chosen in (np.flatnonzero(known), np.flatnonzero(~known)) if len(chosen))
        return cls(tuple(rows_of(dataset, family, rows[chosen]) for chosen in places), places)

    @property
    def size(self) -> int:
        """The number of densities that one evaluation takes."""
        return sum(block.response.size for block in self.blocks)

    def log_likelihood(self, families: tuple[Family, ...], eta: Array, extra: Extra) -> Array:
        """For one draw."""
        family = Likelihood(families)
        if len(self.blocks) == 1:
            return self.blocks[0].log_likelihood(family, eta, dict(extra))
        total = jnp.zeros_like(eta)
        for block, places in zip(self.blocks, self.places, strict=True):
            total = total.at[places].set(block.log_likelihood(family, eta[places], dict(extra)))
        return total


@partial(jax.jit, static_argnums=0)
def log_likelihoods(families: tuple[Family, ...], responses: Responses, eta: AnyArray, extra: Extra) -> Array:
    """``(draw, row)``, like ``eta``."""
    return jax.vmap(partial(responses.log_likelihood, families))(eta, extra)


@partial(jax.jit, static_argnums=0)
def expansions(
    families: tuple[Family, ...], responses: Responses, eta: AnyArray, extra: Extra, step: AnyArray
) -> Array:
    """``(power, draw, row)``: the log likelihood's Taylor coefficients from power 1, by central differences."""
    points = np.arange(DEGREE + 1.0) - DEGREE // 2
    values = jax.vmap(lambda point: log_likelihoods(families, responses, eta + point * step, extra))(points)
    stencils = np.linalg.inv(np.vander(points, increasing=True))[1:]
    return jnp.tensordot(stencils, values - values[DEGREE // 2], 1) / step ** np.arange(1, DEGREE + 1)[:, None, None]


class Integrands(NamedTuple):
    """What changes from draw to draw. ``t`` is the distance along a line from the draw.

    Attributes
    ----------
    polynomial : (draw, line, power)
        The log prior and the log likelihood of the far rows, from the power 1 of ``t``.
    precision : (draw, line)
        The prior's.
    eta, slope : (draw, pair)
        The predictor is ``eta + slope t``. The first pairs are the lines' own rows.
    uniform : (draw, line, 2)
        Where the grid of nodes lies, and which node is drawn.
    """

    polynomial: AnyArray
    precision: AnyArray
    eta: AnyArray
    slope: AnyArray
    extra: Extra
    uniform: AnyArray


@partial(jax.jit, static_argnums=0)
def integrate(
    families: tuple[Family, ...], alone: Responses, near: Responses, line: AnyArray, unit: AnyArray, given: Integrands
) -> tuple[Array, Array, Array]:
    """``(draw, line)``: ``log int f(t) p(y | t) dt / int f(t) dt``, a draw of ``t`` from ``f``, and the sd of ``f``.

    ``f`` is the prior times the likelihood of the other rows. ``line`` is that of each of the ``near`` rows, and
    ``unit`` ``(line,)`` a large step of the predictor.
    """
    count = len(unit)

    def of_one_draw(at: Integrands) -> tuple[Array, Array, Array]:
        def without(t: Array) -> Array:
            total = jnp.zeros_like(t)
            for power in reversed(range(at.polynomial.shape[-1])):
                total = (total + at.polynomial[:, power]) * t
            if not near.blocks:
                return total
            eta = at.eta[count:] + at.slope[count:] * t[line]
            return total.at[line].add(near.log_likelihood(families, eta, at.extra))

        def with_own(t: Array) -> Array:
            return without(t) + alone.log_likelihood(families, at.eta[:count] + at.slope[:count] * t, at.extra)

        nodes, masses, sd = _trapezoid(without, at, unit)
        peak = masses.max(axis=0)
        running = jnp.tri(NODES) @ jnp.exp(masses - peak)
        chosen = (running[:-1] < at.uniform[:, 1] * running[-1]).sum(axis=0)
        joint = jax.nn.logsumexp(_trapezoid(with_own, at, unit)[1], axis=0)
        return joint - peak - jnp.log(running[-1]), jnp.take_along_axis(nodes, chosen[None], 0)[0], sd

    return jax.vmap(of_one_draw)(given)


def _trapezoid(log_density: Callable[[Array], Array], at: Integrands, unit: AnyArray) -> tuple[Array, Array, Array]:
    """Nodes and their log masses ``(node, line)`` about the mode, and the sd there.

    The grid is shifted at random, so that a node drawn by its mass is a draw from the density.
    """

    def newton(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        mode, sd, _, steps = state
        gap = 0.1 * jnp.minimum(sd, unit)
        below, middle, above = jax.vmap(log_density)(mode + np.array([[-1.0], [0.0], [1.0]]) * gap)
        # Where the likelihood is not log-concave, the prior gives the scale.
        new_sd = jnp.maximum((2 * middle - below - above) / gap**2, at.precision) ** -0.5
        step, most = (above - below) / (2 * gap) * new_sd**2, jnp.maximum(jnp.minimum(4 * new_sd, 2 * unit), unit)
        unsettled = (abs(step) > 0.3 * new_sd) | (gap > new_sd)
        return mode + jnp.clip(step, -most, most), new_sd, unsettled.any(), steps + 1

    start = jnp.zeros_like(at.precision), at.precision**-0.5, jnp.array(True), jnp.array(0)
    mode, sd, _, _ = jax.lax.while_loop(lambda state: state[2] & (state[3] < MOST_NEWTON_STEPS), newton, start)
    grid = np.exp((np.arange(NODES)[:, None] - NODES / 2) * SPACING / STRETCH)
    rising = grid * jnp.exp(at.uniform[:, 0] * SPACING / STRETCH)
    nodes = mode + sd * STRETCH * (rising - 1 / rising) / 2
    masses = jax.vmap(log_density)(nodes) + jnp.log(SPACING * sd * (rising + 1 / rising) / 2)
    return nodes, jnp.where(jnp.isnan(masses), -jnp.inf, masses), sd
