"""Choose how many jumps an iteration makes, from how far warm-up's moves went and never from the clock."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbym_jax.sampling.kernel import Draws
from mbym_jax.sampling.moves.iteration import MoveParameters
from mbym_jax.sampling.moves.jump import MOST_JUMPS

# In warm-up. A steered jump is nearly an independent draw.
WARMUP_JUMPS, STEERED_JUMPS = 4, 1
# One steered jump moves the bulk well, but leaves the tails far slower, which warm-up is too short to see.
FEWEST_STEERED = 2


class Distances(NamedTuple):
    """How far warm-up's iterations went.

    Attributes
    ----------
    by_jumps : (hyperparameter,)
        ``E[(x' - x)^2] / (2 Var[x])``, which is 1 less the lag-one correlation.
    jumps, gradients
        The mean number of each that an iteration took.
    """

    by_jumps: np.ndarray
    jumps: int
    gradients: float

    @classmethod
    def of(cls, history: Sequence[Draws], hyper: np.ndarray, jumps: int) -> "Distances":
        """Measure each chain's draws. ``hyper`` are the hyperparameters' columns of ``theta``."""
        hypers = np.stack([draws.theta[:, hyper] for draws in history])
        by_jumps = np.square(np.diff(hypers, axis=1)).mean(axis=(0, 1)) / (2 * hypers.var(axis=(0, 1)) + 1e-300)
        return cls(by_jumps, jumps, float(np.mean([draws.statistics["n_steps"] for draws in history])))


def recounted(moves: MoveParameters, measured: MoveParameters | None) -> MoveParameters:
    """With warm-up's own number of jumps, unless theirs was chosen for jumps of the same kind, as were ``measured``."""
    if not moves.jumps or (measured is not None and measured.steered == moves.steered):
        return moves
    return moves._replace(jumps=np.array(STEERED_JUMPS if moves.steered else WARMUP_JUMPS))


def choose_jumps(distances: Distances, cells: int, operations: float, steered: bool = False) -> int:
    """The count ``k`` that maximises ``(1 - r_k) / (1 + r_k) / cost_k``, the effective draws for the work.

    ``r_k = r_jump^k`` is the largest lag-one correlation of a hyperparameter. The costs are a model, in
    microseconds of one core, though only their ratio matters.
    """
    gradient_cost, jump_cost = 15 + 0.08 * cells, 30 + 0.13 * cells + 0.001 * operations
    other_cost = (distances.gradients + 2) * gradient_cost
    counts = np.arange(FEWEST_STEERED if steered else 1, MOST_JUMPS + 1)
    left_by_jump = np.clip(1 - distances.by_jumps, 0.05, 1) ** (1 / distances.jumps)
    correlation = (left_by_jump ** counts[:, None]).max(axis=1)
    # Slow components make the lag-one correlation flatter the sampler, and other quantities cap the benefit.
    efficiency = np.minimum((1 - correlation) / (1 + correlation), 0.5)
    rate = efficiency / (other_cost + jump_cost * (counts + 0.5))
    # A default run should pass its checks, so a cheap draw does not make up for a poor one.
    good_enough = efficiency >= min(0.3, 0.85 * efficiency.max())
    return int(counts[np.argmax(np.where(good_enough, rate, -1))])
