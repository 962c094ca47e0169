"""A Metropolis move in the hyperparameters that carries the field along.

The field's standard coordinates and the noise's residual are held fixed. Were the pilot's Gaussian exact,
they would be independent of ``theta``, and the move would sample its marginal posterior.
"""

from typing import NamedTuple

import numpy as np

from mbym_jax.sampling.conditional import Approximation
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.target import Pilot, Position, Target

# A few moves are short, so that a chain can leave a place that the proposal underrates.
LOCAL_SHARE, LOCAL_STRIDE = 0.1, 0.4


class Jumper(NamedTuple):
    """What the jumps of one chain work with. ``conditional`` is scratch space, so chains cannot share it."""

    target: Target
    pilot: Pilot
    proposal: Proposal
    conditional: Approximation

    def log_weight(self, position: Position, filler: np.ndarray) -> float:
        """The log density of ``(theta, z, residual)``, once ``conditional`` stands at ``position.theta``."""
        log_density = float(self.target.evaluate(position, self.pilot)[0])
        return log_density - np.square(filler).sum() / 2 + self.conditional.log_jacobian

    def _stand_at(self, theta: np.ndarray) -> bool:
        """A ``theta`` whose precision fails to factorise is neither entered nor left, which keeps the balance."""
        try:
            self.conditional.update(self.target.field_gaussian(theta, self.pilot))
        except np.linalg.LinAlgError:
            return False
        return True

    def jump(self, position: Position, count: int, stride: float, rng: np.random.Generator) -> tuple[Position, float]:
        """Make ``count`` moves. Returns the last position and the mean acceptance probability."""
        model = self.target.model
        position = Position(np.asarray(position.theta), np.asarray(position.field), position.residual)
        if not self._stand_at(position.theta):
            return position, 0.0
        filler = rng.standard_normal((model.field.groups.count, model.shape[0]))
        standard = self.conditional.whiten(position.field - self.conditional.mean, filler)
        weight = self.log_weight(position, filler)

        acceptance = 0.0
        for _ in range(count):
            reach = stride * (LOCAL_STRIDE if rng.random() < LOCAL_SHARE else 1.0)
            theta, log_ratio = self.proposal.move(position.theta, reach, rng)
            if not np.isfinite(log_ratio) or not self._stand_at(theta):
                continue
            offset, filler = self.conditional.colour(standard)
            proposed = Position(theta, self.conditional.mean + offset, position.residual)
            proposed_weight = self.log_weight(proposed, filler)
            log_ratio += proposed_weight - weight
            probability = np.exp(min(log_ratio, 0.0)) if np.isfinite(log_ratio) else 0.0
            acceptance += probability / count
            if rng.random() < probability:
                position, weight = proposed, proposed_weight
        return position, acceptance
