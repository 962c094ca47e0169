"""Fit the surrogate to the density that jumps meet, at some hyperparameters in and around their posterior."""

from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from mbym_jax.sampling.moves.iteration import MoveParameters
from mbym_jax.sampling.moves.program import Program
from mbym_jax.sampling.moves.surrogate import Surrogate
from mbym_jax.sampling.standard.sparse_frame import Approximation

# The anchors take turns among so many draws of the standard coordinates. Each draw tilts the density by about this much
# for a standard deviation of each input, and the surrogate is of their average.
FIELDS, TILT = 6, 0.15
# Every other anchor is spread up to this much wider than the posterior.
WIDEST = 1.8
# What is tried: lengths in standard deviations of the inputs, second derivatives in those units, and noise.
LENGTHS, BENDS, NOISES = (4.0, 8.0, 16.0), (0.5, 2.0), (0.02, 0.15)
# With a larger error in log density, as the root mean square over the posterior, plain jumps do as well.
MOST_ERROR = 0.8
# About this share of the surrogate's mass is the defensive proposal's.
FLOOR = 0.04


class _Process(NamedTuple):
    """``errors`` ``(anchor,)`` are those of predicting each anchor from the others."""

    log_evidence: float
    scale: np.ndarray
    amplitude: float
    weights: np.ndarray
    whitening: np.ndarray
    errors: np.ndarray


def _process(x: np.ndarray, field: np.ndarray, y: np.ndarray, scale: np.ndarray, bend: float, noise: float) -> _Process:
    """For standardised inputs ``x`` ``(anchor, input)``, each anchor's draw of the ``field``, and centred values."""
    amplitude, used = bend / scale.max() ** 2, x[:, scale > 0]
    of_field = (field == field[:, None]) * (1 + TILT**2 * used @ used.T) + noise**2 * np.eye(len(y))
    lower = np.linalg.cholesky(np.exp(-cdist(x * scale, x * scale, "sqeuclidean") / 2) + of_field / amplitude**2)
    whitening = linalg.solve_triangular(lower, np.eye(len(y)), lower=True)
    white = whitening @ y
    log_evidence = -white @ white / 2 / amplitude**2 - np.log(amplitude * lower.diagonal()).sum()
    weights = whitening.T @ white
    return _Process(log_evidence, scale, amplitude, weights, whitening, weights / np.square(whitening).sum(axis=0))


def surrogate_of(
    inputs: np.ndarray,
    features: int,
    field: np.ndarray,
    log_likelihood: np.ndarray,
    log_rest: np.ndarray,
    typical: np.ndarray,
) -> Surrogate:
    """The process with the most evidence, on the first ``features`` of the ``inputs`` ``(anchor, input)`` or on all.

    The other arrays are ``(anchor,)``.

    Parameters
    ----------
    log_likelihood
        The density less the log prior, at the anchor's draw of the ``field``. It need not be finite.
    log_rest
        The log prior less the log density of the defensive proposal.
    typical
        Whether the anchor is a draw from the posterior.
    """
    blank = Surrogate.inactive(*inputs.shape)
    kept = np.isfinite(inputs).all(axis=1) & np.isfinite(log_likelihood + log_rest)
    if not kept[typical].all():
        return blank
    centre, sd = inputs[typical].mean(axis=0), inputs[typical].std(axis=0)
    unit = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 1e-10 * abs(centre))
    levels = np.array([log_likelihood[typical & (field == draw)].mean() for draw in range(FIELDS)])
    x, y, typical = ((inputs - centre) * unit)[kept], (log_likelihood - levels[field])[kept], typical[kept]

    choices = product((1.0 * (np.arange(len(sd)) < features), np.ones(len(sd))), LENGTHS, BENDS, NOISES)
    found = (_process(x, field[kept], y, used / length, *rest) for used, length, *rest in choices if used.any())
    best = max(found, key=lambda process: process.log_evidence)
    if not np.sqrt(np.square(best.errors[typical]).mean()) < MOST_ERROR:
        return blank
    # The posterior outweighs the wider proposal in all but its tails, so a low quantile is near their ratio of masses.
    floor = np.quantile((y + log_rest[kept])[typical], 0.1) + np.log(FLOOR)
    spare = (0, len(kept) - len(y))
    return Surrogate(
        active=np.array(True),
        centre=centre,
        scale=unit * best.scale,
        anchors=np.pad(x * best.scale, [spare, (0, 0)]),
        weights=np.pad(best.weights, spare),
        whitening=np.pad(best.whitening, spare),
        amplitude=np.array(best.amplitude),
        floor=np.array(floor),
    )


def with_surrogate(
    program: Program, approximation: Approximation, moves: MoveParameters, hypers: np.ndarray, rng: np.random.Generator
) -> MoveParameters:
    """``moves``, for a posterior of which ``hypers`` ``(draw, hyperparameter)`` are a sample, if the program steers."""
    if (blank := program.blank_surrogate) is None:
        return moves
    moves, (count, inputs) = moves._replace(surrogate=blank), np.shape(blank.anchors)
    if not moves.jumps:
        return moves
    # A chain repeats its draws, so each anchor mixes two.
    centred, turn = hypers - hypers.mean(axis=0), rng.uniform(0, 0.5, (count, 1))
    one, other = (centred[np.resize(rng.permutation(len(hypers)), count)] for _ in range(2))
    typical, field = np.arange(count) // FIELDS % 2 == 0, np.arange(count) % FIELDS
    width = np.where(typical, 1.0, rng.uniform(1, WIDEST, count))[:, None]
    anchors = hypers.mean(axis=0) + width * (np.cos(turn) * one + np.sin(turn) * other)

    fields = jax.device_put(list(rng.standard_normal((FIELDS, program.root.size))))
    on_device = jax.device_put(moves)

    def visit(at: int) -> float:
        return float(program.evaluate(approximation, on_device, anchors[at], fields[field[at]]).log_density)

    log_density = np.array(program.each(visit, range(count)))
    given, log_prior, log_defensive = jax.device_get(program.surrogate_inputs(moves.defensive_proposal, anchors))
    with np.errstate(invalid="ignore"):
        parts = log_density - log_prior, log_prior - log_defensive
        return moves._replace(surrogate=surrogate_of(given, inputs - hypers.shape[1], field, *parts, typical))
