"""Choose between periods as lanes and one joint factor, for a model with terms."""

from functools import cached_property

from scipy import sparse

from mbym_jax.errors import InputError, notice
from mbym_jax.linalg.symbolic import Pattern
from mbym_jax.sampling.standard.joint_root import JointRoot
from mbym_jax.sampling.standard.lane_layout import LaneLayout
from mbym_jax.sampling.standard.lane_root import LaneRoot
from mbym_jax.sampling.target.terms_density import TermsTarget
from mbym_jax.sampling.warmup.jump_count import Distances

# Lanes have dense matrices of these sizes.
MOST_LANES, MOST_BORDER = 1000, 1500
# In multiplications for each frame: a joint factor that costs nothing to speak of, and one that is refused.
CHEAP, MOST_OPERATIONS = 3e6, 2e10
# With a good approximation a Hamiltonian move takes this many gradients, and a jump renews this share of a variance.
USUAL_GRADIENTS, USUAL_DISTANCE = 4.0, 0.1
# If an iteration renews less than this share, no run of an ordinary length converges.
STUCK = 0.03


class Roots:
    """Both roots of one model. Each is built when it is first needed."""

    def __init__(self, target: TermsTarget, cores: int = 1) -> None:
        self._target, self._layout, self._cores = target, LaneLayout.of(target), cores

    @cached_property
    def lanes(self) -> LaneRoot:
        assert self._layout is not None
        return LaneRoot(self._target, self._layout, self._cores)

    @cached_property
    def joint(self) -> JointRoot:
        if self._joint_operations > MOST_OPERATIONS:
            raise InputError(
                f"this model is too large for the sparse sampler: one factorisation would take about "
                f"{self._joint_operations:.0e} multiplications, and the limit is {MOST_OPERATIONS:.0e}. "
                f"Periods are cheap with up to {MOST_LANES:,} for each area and {MOST_BORDER:,} levels in the terms "
                'that are not on the areas. Use fewer, as with bins=, or use method = "spectral".'
            )
        return JointRoot(self._target)

    @property
    def can_factorise(self) -> bool:
        """Whether the model is small enough for either."""
        return self.prefers_lanes or self._joint_operations <= MOST_OPERATIONS

    @cached_property
    def _joint_operations(self) -> float:
        """An estimate. The fields that share a map make each of its entries a dense block."""
        layout = self._layout
        if layout is None or not layout.fields:
            return float(self._target.size)
        areas, lanes = layout.links.shape[0], sum(group.lanes for group in layout.fields)
        one_lane = Pattern.of(sparse.csr_array(layout.links + sparse.eye_array(areas)), layout.groups).operations
        # Many periods are factorised as a band, whose width is the map's size.
        return min(4 * one_lane * lanes**3, 4.0 * lanes * areas**3)

    @cached_property
    def prefers_lanes(self) -> bool:
        """For a product with the areas, unless lanes would cost more. Otherwise only where they cost far less."""
        layout = self._layout
        if layout is None or layout.border_size > MOST_BORDER:
            return False
        groups = layout.fields + layout.noises
        if sum(group.lanes for group in groups) > MOST_LANES:
            return False
        if any(group.component.term.second for group in groups):
            return self.lanes.operations < max(self._joint_operations, CHEAP) or self._costs_less(1)
        return self._joint_operations > CHEAP and self._costs_less(5)

    def _costs_less(self, times: int) -> bool:
        return self._joint_operations > MOST_OPERATIONS / 10 or times * self.lanes.operations < self.joint.operations

    def lanes_fail(self, distances: Distances, refinements: int) -> bool:
        """Whether warm-up's moves were so slow that a joint factor, which is exact, would repay its cost."""
        renewed = distances.by_jumps.min(initial=1.0)
        if self._joint_operations >= MOST_OPERATIONS / 10:
            return False
        if renewed < STUCK:
            return True
        by_jumps = USUAL_DISTANCE / max(renewed / max(distances.jumps, 1), 1e-3)
        slowness = max(distances.gradients / USUAL_GRADIENTS, by_jumps)
        cost = (self._joint_operations + CHEAP) / (self.lanes.operations + CHEAP)
        return slowness > 3 and slowness * (1 + refinements / 2) > cost


def warn_if_stuck(distances: Distances) -> None:
    """At the end of warm-up, for lanes. It is better to stop then than after the draws."""
    if distances.by_jumps.min(initial=1.0) < STUCK:
        notice(
            "In warm-up the hyperparameters hardly moved, so these chains are unlikely to converge. The usual cause is "
            "that areas peak at very different times, on a map too large for one joint factor. Fit regions apart, or "
            "fewer periods at a time."
        )
