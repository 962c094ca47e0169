"""Two ways to take a root ``T`` of the field's covariance under the pilot, given its constraints.

Each is a tree of arrays, with the same methods. ``build`` takes the precision as ``dependence``, which multiplies the
links between areas, and as each area's own block ``(outcome, outcome, area)``. It returns the root and the log
Jacobian of ``colour``, which maps standard coordinates to a field and to one *filler* for each constraint.
``pull_back`` is the transpose of that field, and ``whiten`` the inverse of the whole.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.distributions.field import Field
from mbym_jax.graph.product import Groups
from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.native import factor
from mbym_jax.sampling.native.blocks import inner, inverse_cholesky, times
from mbym_jax.sampling.native.factor import Factor
from mbym_jax.sampling.native.pattern import Pattern


class DecoupledRoot(NamedTuple):
    factor: Factor
    mixing: Array
    unmixing: Array
    rotation: Array


class Decoupled(NamedTuple):
    """Factorises ``p`` maps of ``n`` areas, which is about ``p^2`` times less work than one of ``n p``.

    The outcomes are combined so that their links vanish in the spatial precision and in the average area, and the
    links that remain are left out. The standard coordinates are rotated back, so that no eigenvector's sign or rank
    reaches them. With one outcome it is exact.
    """

    pattern: Pattern
    no_filler: AnyArray

    @classmethod
    def of(cls, law: Field, outcomes: int, excess: np.ndarray | None = None) -> "Decoupled":
        return cls(Pattern.of(law.structure, law.groups, excess), np.zeros((outcomes, law.groups.count)))

    @property
    def operations(self) -> float:
        return len(self.no_filler) * self.pattern.operations

    def build(self, dependence: Array, blocks: Array) -> tuple[DecoupledRoot, Array]:
        outcomes, _, areas = blocks.shape
        if outcomes == 1:
            own, log_jacobian = factor.factorise(self.pattern, dependence[0], blocks[0], self.no_filler)
            return DecoupledRoot(own, *[jnp.ones((1, 1))] * 3), log_jacobian
        average = inner(blocks, 1 / sum(blocks[at, at] for at in range(outcomes))) / areas
        inverse, log_det = inverse_cholesky(average[..., None])
        inverse = inverse[..., 0]
        rotation, strengths = jax.lax.linalg.eigh(inverse @ dependence @ inverse.T, symmetrize_input=False)
        mixing = inverse.T @ rotation
        pairs = (mixing[:, None] * mixing).reshape(-1, outcomes)
        diagonal = times(pairs, blocks.reshape(-1, areas), True)
        own, log_jacobian = factor.factorise(self.pattern, strengths, diagonal, self.no_filler)
        log_jacobian += (areas - self.no_filler.shape[1]) * log_det
        return DecoupledRoot(own, mixing, mixing.T @ average, rotation), log_jacobian

    def colour(self, root: DecoupledRoot, standard: Array) -> tuple[Array, Array]:
        lanes, filler = factor.colour(self.pattern, root.factor, times(root.rotation, standard, True), self.no_filler)
        return times(root.mixing, lanes), filler

    def pull_back(self, root: DecoupledRoot, slope: Array) -> Array:
        lanes = factor.pull_back(self.pattern, root.factor, times(root.mixing, slope, True), self.no_filler)
        return times(root.rotation, lanes)

    def whiten(self, root: DecoupledRoot, offset: Array, filler: Array) -> Array:
        return times(root.rotation, factor.whiten(self.pattern, root.factor, times(root.unmixing, offset), filler))


class CoupledRoot(NamedTuple):
    """``normals`` ``(outcome, outcome * area)`` are orthonormal on each group, and span what would break its sums."""

    factor: Factor
    normals: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coupled:
    """Factorises the whole precision, so it is exact.

    Attributes
    ----------
    pattern
        Of the whole precision, with no groups. Each of its links is to be multiplied by an entry of ``build``'s
        arguments, at the position in ``source``.
    groups
        Of the standard coordinates.
    """

    pattern: Pattern
    source: AnyArray
    members: AnyArray
    groups: Groups = field(metadata={"static": True})

    @classmethod
    def of(cls, law: Field, outcomes: int) -> "Coupled":
        links = law.structure - sparse.diags_array(law.product.diagonal)
        everywhere = sparse.kron(np.ones((outcomes, outcomes)), links + sparse.eye_array(law.n), format="csr")
        pattern = Pattern.of(everywhere, Groups(np.full(outcomes * law.n, -1)))
        ends = pattern.order[pattern.rows], np.repeat(pattern.order, np.diff(pattern.start))
        (one, other), (area, other_area) = np.divmod(ends, law.n)
        pair = one * outcomes + other
        source = np.where(area == other_area, outcomes**2 + pair * law.n + area, pair)
        members = np.kron(np.eye(outcomes), law.groups.member * 1.0)
        return cls(pattern, source, members, Groups(law.groups.labels[pattern.order % law.n]))

    @property
    def operations(self) -> float:
        return self.pattern.operations

    def build(self, dependence: Array, blocks: Array) -> tuple[CoupledRoot, Array]:
        entries = jnp.concatenate([dependence.ravel(), blocks.ravel()])
        links = self.pattern.links * entries.at[self.source].get(mode="promise_in_bounds", wrap_negative_indices=False)
        diagonal = jnp.concatenate([blocks[at, at] for at in range(len(blocks))])
        own, log_jacobian = factor.factorise(self.pattern._replace(links=links), np.ones(1), diagonal[None], _NONE)
        if not self.groups.count:
            return CoupledRoot(own, jnp.zeros((len(blocks), 0))), log_jacobian
        # Groups are not linked, so one solve for each outcome serves the constraints of all groups.
        normals = jnp.concatenate([factor.pull_back(self.pattern, own, ones[None], _NONE) for ones in self.members])
        inverse, log_det = inverse_cholesky(self.groups.sum(normals[:, None] * normals))
        return CoupledRoot(own, times(self.groups.spread(inverse), normals)), log_jacobian + log_det

    def _with_filler(self, root: CoupledRoot, standard: Array, filler: AnyArray) -> tuple[Array, Array]:
        """``standard`` ``(1, outcome * area)`` with this filler in place of its own, and its own."""
        if not self.groups.count:
            return standard, jnp.zeros((len(root.normals), 0))
        own = self.groups.sum(root.normals * standard)
        return standard + sum(root.normals * self.groups.spread(filler - own)), own

    def colour(self, root: CoupledRoot, standard: Array) -> tuple[Array, Array]:
        projected, filler = self._with_filler(root, standard.reshape(1, -1), 0.0)
        return factor.colour(self.pattern, root.factor, projected, _NONE)[0].reshape(standard.shape), filler

    def pull_back(self, root: CoupledRoot, slope: Array) -> Array:
        standard = factor.pull_back(self.pattern, root.factor, slope.reshape(1, -1), _NONE)
        return self._with_filler(root, standard, 0.0)[0].reshape(slope.shape)

    def whiten(self, root: CoupledRoot, offset: Array, filler: Array) -> Array:
        standard = factor.whiten(self.pattern, root.factor, offset.reshape(1, -1), _NONE)
        return self._with_filler(root, standard, filler)[0].reshape(offset.shape)


_NONE = np.zeros((1, 0))
Roots = Decoupled | Coupled
