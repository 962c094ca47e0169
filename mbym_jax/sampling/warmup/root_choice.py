"""Choose the root of the sparse sampler's frames: each area's own block, periods as lanes, or one joint factor."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mbym_jax.errors import InputError, notice
from mbym_jax.sampling import thresholds
from mbym_jax.sampling.standard.area_root import AreaRoot
from mbym_jax.sampling.standard.joint_root import JointRoot
from mbym_jax.sampling.standard.lane_layout import LaneLayout
from mbym_jax.sampling.standard.lane_root import LaneRoot
from mbym_jax.sampling.standard.root import Root
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.warmup.jump_count import Distances

# With a good approximation a Hamiltonian move takes this many gradients, and a jump renews this share of a variance.
USUAL_GRADIENTS, USUAL_DISTANCE = 4.0, 0.1
# If an iteration renews less than this share, no run of an ordinary length converges.
LEAST_RENEWED = 0.03
# Each area's own block leaves little out. Unless frames need this many refinements, slow moves have another cause.
ROUGH = 2


class RootChoice(NamedTuple):
    """``name`` is "areas", "lanes" or "joint". The first two may be thinned, as in ``Pattern.of``."""

    name: str
    thinning_shift: np.ndarray | None = None

    def key(self) -> tuple[str, bytes | None]:
        """Return something that can be hashed. A stored choice has its name as an array."""
        return str(self.name), None if self.thinning_shift is None else self.thinning_shift.tobytes()


JOINT = RootChoice("joint")


class Roots:
    """The roots of one model. Each chain's lanes may take so many ``cores``."""

    def __init__(self, target: Target, cores: int = 1) -> None:
        self._target, self._layout, self._cores = target, LaneLayout.of(target), cores

    def root(self, choice: RootChoice) -> Root:
        """Build the root that is chosen."""
        if choice.name == "joint":
            return self._joint
        assert self._layout is not None
        if choice.name == "areas":
            return AreaRoot(self._target, self._layout, choice.thinning_shift)
        if choice.thinning_shift is None:
            return self._lanes
        return LaneRoot(self._target, self._layout, choice.thinning_shift, self._cores)

    @cached_property
    def _lanes(self) -> LaneRoot:
        assert self._layout is not None
        return LaneRoot(self._target, self._layout, cores=self._cores)

    @cached_property
    def _joint(self) -> JointRoot:
        if self._joint_operations > thresholds.LARGEST_JOINT:
            raise InputError(
                f"this model is too large for the sparse sampler: one factorisation would take about "
                f"{self._joint_operations:.0e} multiplications, and the limit is {thresholds.LARGEST_JOINT:.0e}. "
                f"Periods are cheap with up to {thresholds.MOST_LANES:,} for each area and "
                f"{thresholds.MOST_LANE_BORDER:,} levels in the terms that are not on the areas. Use fewer, as with "
                'bins=, or use method = "spectral".'
            )
        return JointRoot(self._target)

    @property
    def can_factorise(self) -> bool:
        """Whether the model is small enough for any root."""
        return self.first.name != "joint" or self._joint_operations <= thresholds.LARGEST_JOINT

    @cached_property
    def _lane_operations(self) -> float:
        """The multiplications in the whole factor of one lane."""
        return 0.0 if self._layout is None else self._layout.pattern().operations

    @cached_property
    def _joint_operations(self) -> float:
        """An estimate. The fields that share a map make each of its entries a dense block."""
        layout = self._layout
        if layout is None or not layout.fields:
            return float(self._target.size)
        lanes = sum(group.lanes for group in layout.fields)
        # Many periods are factorised as a band, whose width is the map's size.
        return min(4 * self._lane_operations * lanes**3, 4.0 * lanes * layout.areas**3)

    @cached_property
    def first(self) -> RootChoice:
        """The root that warm-up starts with. Another may give way to the joint one, which is exact."""
        layout = self._layout
        if layout is None or layout.border_size > thresholds.MOST_LANE_BORDER:
            return JOINT
        groups, joint_is_cheap = layout.fields + layout.noises, self._joint_operations <= thresholds.CHEAP_JOINT
        if sum(group.lanes for group in groups) > thresholds.MOST_LANES:
            return JOINT
        if layout.is_on_areas_alone and layout.border_size <= thresholds.MOST_AREA_BORDER:
            return JOINT if joint_is_cheap and len(layout.fields) > 1 else RootChoice("areas")
        if any(group.component.term.second_field for group in groups):
            is_cheaper = self._lanes.operations < max(self._joint_operations, thresholds.CHEAP_JOINT)
            return RootChoice("lanes") if is_cheaper or self._lanes_cost_less(1) else JOINT
        return RootChoice("lanes") if not joint_is_cheap and self._lanes_cost_less(5) else JOINT

    def _lanes_cost_less(self, times: int) -> bool:
        if self._joint_operations > thresholds.AFFORDABLE_JOINT:
            return True
        return times * self._lanes.operations < self._joint.operations

    def may_thin(self, choice: RootChoice) -> bool:
        """Whether the factor is whole, and large enough for thinning to repay its cost."""
        is_whole = choice.name != "joint" and choice.thinning_shift is None
        return is_whole and self._lane_operations > thresholds.WORTH_THINNING

    def thinned(self, choice: RootChoice, slack: np.ndarray) -> RootChoice:
        """Thin the factor if that saves enough, given the least ``slack`` ``(area,)`` of some typical frames.

        Data tie each area down, so that distant areas hardly interact, and most of a large map's factor is negligible.
        """
        assert self._layout is not None
        if (shift := self._layout.thinning_shift(slack)) is None:
            return choice
        saves_enough = thresholds.THINNING_GAIN * self._layout.pattern(shift).operations < self._lane_operations
        return choice._replace(thinning_shift=shift) if saves_enough else choice

    def joint_would_repay(self, root: Root, distances: Distances, refinements: int) -> bool:
        """Whether warm-up's moves with ``root`` were so slow that the joint factor, which is exact, is the quicker."""
        renewed = distances.by_jumps.min(initial=1.0)
        if self._joint_operations >= thresholds.AFFORDABLE_JOINT:
            return False
        if isinstance(root, AreaRoot) and refinements < ROUGH:
            return False
        if renewed < LEAST_RENEWED:
            return True
        by_jumps = USUAL_DISTANCE / max(renewed / max(distances.jumps, 1), 1e-3)
        slowness = max(distances.gradients / USUAL_GRADIENTS, by_jumps)
        cost = (self._joint_operations + thresholds.CHEAP_JOINT) / (root.operations + thresholds.CHEAP_JOINT)
        return slowness > 3 and slowness * (1 + refinements / 2) > cost


def warn_if_stuck(distances: Distances) -> None:
    """Call it at the end of warm-up, for lanes. It is better to stop then than after the draws."""
    if distances.by_jumps.min(initial=1.0) < LEAST_RENEWED:
        notice(
            "In warm-up the hyperparameters hardly moved, so these chains are unlikely to converge. The usual cause is "
            "that areas peak at very different times, on a map too large for one joint factor. Fit regions apart, or "
            "fewer periods at a time."
        )
