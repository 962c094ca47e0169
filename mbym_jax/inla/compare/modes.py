"""Which modes of the posterior INLA's hyperparameters reach."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mbym_jax.inla.read.marginals import InlaMarginal

# A mode matters if it holds this share of the draws.
MATTERS = 0.05
# INLA misses a mode if it gives it less than this part of its share.
MISSED = 1 / 3
# It sits in a mode that does not matter if it gives that this much probability.
SITS = 0.25
# A hyperparameter marks a mode if it tells it from the others at least this well, beside the one that does so best.
MARKS = 0.5


class Mode(NamedTuple):
    """One mode of the posterior.

    Attributes
    ----------
    share
        Of the draws.
    medians
        Those of the hyperparameters that tell it from the other modes.
    reached
        Whether INLA's posterior lies there too. It is None if no hyperparameter was compared.
    """

    number: int
    share: float
    medians: dict[str, float]
    reached: bool | None

    @property
    def missed(self) -> bool:
        """Tell whether it matters, and INLA is known not to reach it."""
        return self.share >= MATTERS and self.reached is False


def _along(draws: np.ndarray, labels: np.ndarray, number: int, marginal: InlaMarginal) -> tuple[float, float]:
    """Measure how well one hyperparameter tells a mode from the others, and INLA's probability of the mode along it.

    Its axis is cut at the deciles of every mode. INLA's probability in each piece is shared out among the modes as the
    draws there are, which gives each mode its own share if INLA is exact.
    """
    deciles = [np.quantile(draws[labels == other], np.linspace(0, 1, 11)) for other in np.unique(labels)]
    # A piece holds its lower edge, so each mode's last edge lies just above its largest draw.
    edges = np.unique([[*cuts[:-1], np.nextafter(cuts[-1], np.inf)] for cuts in deciles])
    inside, every = np.histogram(draws[labels == number], edges)[0], np.histogram(draws, edges)[0]
    purity = inside / np.maximum(every, 1)
    separation = purity @ inside / inside.sum() - inside.sum() / len(draws)
    return float(separation), float(purity @ np.diff(marginal.probability_below(edges)))


def _mode(number: int, labels: np.ndarray, pairs: Mapping[str, tuple[np.ndarray, InlaMarginal]]) -> Mode:
    share = float((labels == number).mean())
    if not pairs:
        return Mode(number, share, {}, None)
    along = {name: _along(draws.ravel(), labels, number, marginal) for name, (draws, marginal) in pairs.items()}
    best = max(along, key=lambda name: along[name][0])
    marks = [name for name in along if name == best or along[name][0] >= MARKS * along[best][0]]
    # To be in a mode, INLA must be there along each hyperparameter that marks it.
    probability = min(along[name][1] for name in marks)
    medians = {name: float(np.median(pairs[name][0].ravel()[labels == number])) for name in marks}
    return Mode(number, share, medians, probability >= (MISSED * share if share >= MATTERS else SITS))


def modes_against(labels: np.ndarray, pairs: Mapping[str, tuple[np.ndarray, InlaMarginal]]) -> list[Mode]:
    """Return the modes that matter, and any other that INLA sits in. The list is empty unless those are several.

    Parameters
    ----------
    labels : (chain, draw)
        The mode of each draw.
    pairs
        For each hyperparameter, its draws ``(chain, draw)`` and INLA's marginal.
    """
    numbers = np.unique(labels).tolist()
    if len(numbers) < 2:
        return []
    modes = [_mode(number, labels.ravel(), pairs) for number in numbers]
    modes = [mode for mode in modes if mode.share >= MATTERS or mode.reached]
    return modes if len(modes) > 1 else []
