"""Draws of a term at levels that it was not fitted on, each given one draw of the posterior.

A product's covariance is ``a (x) b``. Along the factor that grows, every series follows that factor's ``Continuation``,
and the innovations of one step, taken across the other factor, are a draw of that other factor.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from mbym_jax.data.effects.names import belongs_to
from mbym_jax.data.predictor import Variables
from mbym_jax.data.projection import Projection
from mbym_jax.data.term_rows import Levels, TermRows
from mbym_jax.errors import InputError
from mbym_jax.models.terms.base import Latent
from mbym_jax.models.terms.continuation import Continuation
from mbym_jax.models.terms.term import Term
from mbym_jax.results.stored.lazy import blocks_of, levels_of
from mbym_jax.sampling.devices import on_host

# The axes of a term's draws ``(sample, column, along, across)``.
ALONG, ACROSS = 2, 3


class NewLevels(NamedTuple):
    """``draws`` ``(chain, draw, level)`` of the new levels, and the rows' ``weights`` ``(row, level)`` on them."""

    draws: np.ndarray
    weights: sparse.csr_array


class _Growth(NamedTuple):
    axis: int
    structure: Latent
    continuation: Continuation

    def applied(
        self, effect: np.ndarray, noise: np.ndarray, term: Term, values: dict[str, np.ndarray], samples: np.ndarray
    ) -> np.ndarray:
        """``effect``, which has all fitted levels along the axis or just the anchors, followed by the new ones."""
        anchors, alias = self.continuation.anchors, self.structure.aliases.get("rho")
        known = effect if effect.shape[self.axis] == len(anchors) else effect.take(anchors, self.axis)
        rho = _by_copy(values[term.key(alias)][samples]) if alias else np.zeros(1)
        new = self.continuation.draw(known.swapaxes(self.axis, -1), noise.swapaxes(self.axis, -1), rho)
        return np.concatenate([effect, new.swapaxes(self.axis, -1)], self.axis)


def draw_new_levels(
    term: Term,
    rows: TermRows,
    added: Sequence[np.ndarray],
    outcome: np.ndarray,
    variables: Variables,
    rng: np.random.Generator,
) -> NewLevels:
    """``rows`` has the new rows' places in the term, and ``added`` the new levels of each of its factors."""
    column = outcome if term.structure.multivariate else rows.by.row if rows.by else np.zeros_like(outcome)
    grid: dict[int, Levels | None] = {1: Levels({"column": ("",) * term.shape[0]}, column), ALONG: None}
    growths = []
    for factor, new in zip(rows.factors, added, strict=True):
        is_across = factor.levels.labels.keys() == term.grid.across.labels.keys()
        axis, structure = (ACROSS, term.structure) if is_across else (ALONG, term.second)
        assert structure is not None
        grid[axis] = Levels({"level": ("",) * (factor.levels.size + len(new))}, factor.levels.row)
        if len(new):
            growths.append(_Growth(axis, structure, structure.continuation(new)))
    axes = [grid[axis] for axis in sorted(grid)]
    entries = Projection.onto(len(column), axes).to_sparse().tocoo()
    place = dict(enumerate(np.unravel_index(entries.col, [levels.size if levels else 1 for levels in axes]), 1))
    is_new = np.any([place[axis] >= term.shape[axis - 1] for axis in (ALONG, ACROSS)], axis=0)

    # With one factor growing, only the levels that it goes on from are read.
    kept = [np.arange(size) for size in term.shape]
    if len(growths) == 1:
        axis, _, continuation = growths[0]
        kept[axis - 1] = continuation.anchors
        place[axis] = place[axis] - term.shape[axis - 1] + len(continuation.anchors)
    wanted, position = np.unique(np.stack([place[axis][is_new] for axis in sorted(place)]), axis=1, return_inverse=True)
    stored = term.stored_order.reshape(term.shape)[np.ix_(*kept)]
    chains, length = variables[term.name][1].shape[:2]
    known = np.empty((chains * length, stored.size), np.float32)
    for at in blocks_of(np.arange(stored.size), chains * length):
        known[:, at] = levels_of(variables[term.name][1], stored.ravel()[at]).reshape(len(at), -1).T

    values = _hyperparameters(term, variables)
    noises = [_innovations(term, growth, values, rng) for growth in growths]
    grown = {growth.axis: growth.continuation.innovations for growth in growths}
    size = math.prod(len(levels) + grown.get(axis, 0) for axis, levels in enumerate(kept, 1))
    drawn = np.empty((chains * length, wanted.shape[1]), np.float32)
    for samples in blocks_of(np.arange(chains * length), size):
        effect = known[samples].reshape(len(samples), *stored.shape).astype(float)
        for turn, (growth, noise_of) in enumerate(zip(growths, noises, strict=True)):
            noise = noise_of(samples)
            if turn:  # the other factor has grown already, so each draw of it must too
                shape = list(noise.shape)
                shape[growths[0].axis] = growths[0].continuation.innovations
                more = _by_copy(values[term.key("sigma")][samples]) * rng.standard_normal(shape)
                noise = growths[0].applied(noise, more, term, values, samples)
            effect = growth.applied(effect, noise, term, values, samples)
        drawn[samples] = effect[(slice(None), *wanted)]
    ends = entries.row[is_new], position.ravel()
    weights = sparse.csr_array((entries.data[is_new], ends), (len(column), wanted.shape[1]))
    return NewLevels(drawn.reshape(chains, length, wanted.shape[1]), weights)


def _by_copy(values: np.ndarray) -> np.ndarray:
    return values[..., None, None]


def _hyperparameters(term: Term, variables: Variables) -> dict[str, np.ndarray]:
    """Draws ``(sample, ...)`` of what the term's distributions take."""
    if term.structure.options.get("loadings") == "free":
        raise InputError(
            "a fit does not keep its free loadings, which new levels would be drawn with. Fit with the new rows in "
            "the table and no response in them."
        )
    declared = {term.key(name) for factor in (term.structure, term.second) if factor for name in factor.aliases}
    names = [name for name in variables if name in declared or (name != term.name and belongs_to(name, term.name))]
    stored = {name: variables[name][1] for name in names}
    values = {name: np.reshape(draws, (math.prod(draws.shape[:2]), -1)) for name, draws in stored.items()}
    if (covariance := term.key("covariance")) in values:
        values[term.key("scale_tril")] = np.linalg.cholesky(
            values[covariance].reshape(-1, *stored[covariance].shape[2:])
        )
    elif term.structure.multivariate:
        values[term.key("scale_tril")] = values[term.key("sigma")][..., None] * np.eye(term.shape[0])
    return values


def _innovations(
    term: Term, growth: _Growth, values: dict[str, np.ndarray], rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """What gives the noise ``(sample, column, along, across)`` of some samples, with the innovations on its axis."""
    count, is_first = growth.continuation.innovations, growth.axis == ACROSS
    other = term.second if is_first else term.structure
    if other is None:
        sigma = values[term.key("sigma")]
        return lambda at: _by_copy(sigma[at]) * rng.standard_normal((len(at), term.shape[0], 1, count))
    if other.field.flat:
        raise InputError(
            "its other factor has a flat level or trend, which nothing would pin at a new level, so the prediction is "
            f"improper. Fit that factor with {other.field.proper_options}."
        )

    draw, size = _other_factor(term, is_first, count), 0

    def noise_of(samples: np.ndarray) -> np.ndarray:
        nonlocal size
        size = max(size, len(samples))  # the last block is filled up, so that it is not compiled anew
        given = {name: draws[np.resize(samples, size)] for name, draws in values.items()}
        with on_host():
            return np.asarray(draw(given, rng.integers(2**63, size=size)))[: len(samples)]

    return noise_of


@lru_cache(maxsize=4)
def _other_factor(term: Term, is_first: bool, count: int) -> Callable[..., jax.Array]:
    """From hyperparameters and seeds to ``count`` draws, at the term's scale, of the factor that does not grow."""

    def one(values: dict[str, jax.Array], seed: jax.Array) -> jax.Array:
        factor: Any = term.factors(values)[is_first]
        effect = factor.layout.split(factor.sample(jax.random.key(seed), (count,)))[0]
        effect = effect.reshape(count, term.shape[0], -1)
        return (
            values[term.key("sigma")][:, None, None] * effect.transpose(1, 2, 0) if is_first else effect.swapaxes(0, 1)
        )

    return jax.jit(jax.vmap(one))
