"""Two ways to a square root ``T`` of the field's covariance, given that it sums to zero over each group.

Each is a tree of arrays, with the same methods:

- ``factorise`` takes the precision as ``dependence`` ``P`` ``(outcome, outcome)``, which multiplies the links between
  areas, and as each area's own block ``(outcome, outcome, area)``. It gives a factor, and ``colour``'s log Jacobian.
- ``colour`` maps ``z`` to the field ``T z``, both ``(outcome, area)``, and to the auxiliary ``u`` ``(outcome, group)``.
- ``colour_transposed`` is ``T' x``, and ``whiten`` is the inverse of ``colour``.

``linalg/constrained_cholesky.py`` defines ``G`` and ``N``, and projects out the constraints of a single matrix.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.distributions.field import Field
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg import constrained_cholesky as cholesky
from mbym_jax.linalg.blocks import inner, inverse_cholesky, times
from mbym_jax.linalg.product import Groups
from mbym_jax.linalg.symbolic import Pattern

# The auxiliary variables of one lane that has no groups.
_NO_GROUPS = np.zeros((1, 0))


class DecoupledFactor(NamedTuple):
    """The lanes' factors, and ``E``, ``E^-1`` and ``O``, which are ``(outcome, outcome)``.

    With ``links`` ``H_j = K_j K_j'``, the ``rotation`` is ``O K_j^-1``. Both are then ``(outcome, outcome, step)``.
    """

    lanes: cholesky.Factor
    mixing: Array
    unmixing: Array
    rotation: Array
    links: Array | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Decoupled:
    """Factorises ``p`` lanes of ``n`` areas, which is about ``p^2`` times less work than one matrix of ``n p``.

    The outcomes are combined so that their links vanish in the spatial precision and in the average area, and the
    links that remain are left out. The standard coordinates are rotated back, so that no eigenvector's sign or rank
    reaches them. With one outcome it is exact.

    Attributes
    ----------
    relinked
        Most of the links that remain lie in the few areas with large counts. Each area's are then put back between
        the standard coordinates of its own step of the factorisation.
    """

    pattern: Pattern
    zeros: AnyArray
    relinked: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls, law: Field, outcomes: int, thinning_shift: np.ndarray | None = None, relinked: bool = False
    ) -> "Decoupled":
        pattern = Pattern.of(law.structure, law.groups, thinning_shift)
        return cls(pattern, np.zeros((outcomes, law.groups.count)), relinked)

    @property
    def operations(self) -> float:
        return len(self.zeros) * self.pattern.operations

    def factorise(self, dependence: Array, blocks: Array) -> tuple[DecoupledFactor, Array]:
        """Lane ``l`` has the precision ``s_l (S - diag S) + diag_i(E' block_i E)_ll``.

        ``E = L'^-1 O``, for ``L L' = mean_i(block_i / trace block_i)`` and ``L^-1 P L'^-1 = O diag(s) O'``.
        """
        outcomes, _, areas = blocks.shape
        if outcomes == 1:
            lanes, log_jacobian = cholesky.factorise(self.pattern, dependence[0], blocks[0], self.zeros)
            return DecoupledFactor(lanes, *[jnp.ones((1, 1))] * 3), log_jacobian
        average = inner(blocks, 1 / sum(blocks[at, at] for at in range(outcomes))) / areas
        inverse, log_det = inverse_cholesky(average[..., None])
        inverse = inverse[..., 0]
        rotation, strengths = jax.lax.linalg.eigh(inverse @ dependence @ inverse.T, symmetrize_input=False)
        mixing = inverse.T @ rotation
        if self.relinked:
            mixed = times(mixing, times(mixing, blocks, True).swapaxes(0, 1), True)
            diagonal = jnp.stack([mixed[at, at] for at in range(outcomes)])
        else:
            diagonal = times((mixing[:, None] * mixing).reshape(-1, outcomes), blocks.reshape(-1, areas), True)
        lanes, log_jacobian = cholesky.factorise(self.pattern, strengths, diagonal, self.zeros)
        log_jacobian += (areas - self.zeros.shape[1]) * log_det
        links = None
        if self.relinked:
            links = self._links(mixed, lanes.scales(outcomes))
            inverse, log_det = inverse_cholesky(links)
            rotation, log_jacobian = times(rotation, inverse), log_jacobian + log_det
        return DecoupledFactor(lanes, mixing, mixing.T @ average, rotation, links), log_jacobian

    def _links(self, mixed: Array, scale: Array) -> Array:
        """``H_j = I + D_j^-1/2 (E' block E) D_j^-1/2`` off the diagonal, which is shrunk to a norm below 1."""
        outcomes, order = len(mixed), self.pattern.order
        off = {
            (a, b): mixed[a, b].at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)
            * scale[a]
            * scale[b]
            for a, b in combinations(range(outcomes), 2)
        }
        shrinkage = jax.lax.rsqrt(jnp.sqrt(1 + jnp.square(2 * sum(map(jnp.square, off.values())))))
        pairs = ((min(a, b), max(a, b)) for a, b in np.ndindex(outcomes, outcomes))
        entries = [off[own] * shrinkage if own in off else jnp.ones_like(shrinkage) for own in pairs]
        return jnp.stack(entries).reshape(mixed.shape)

    def colour(self, factor: DecoupledFactor, z: Array) -> tuple[Array, Array]:
        """``T z = E G'^-1 (I - N N') O' z``, and ``u = N' O' z``."""
        lanes, auxiliary = cholesky.colour(self.pattern, factor.lanes, times(factor.rotation, z, True), self.zeros)
        return times(factor.mixing, lanes), auxiliary

    def colour_transposed(self, factor: DecoupledFactor, x: Array) -> Array:
        """``O (I - N N') G^-1 E' x``."""
        lanes = cholesky.colour_transposed(self.pattern, factor.lanes, times(factor.mixing, x, True), self.zeros)
        return times(factor.rotation, lanes)

    def whiten(self, factor: DecoupledFactor, x: Array, auxiliary: Array) -> Array:
        """``O ((I - N N') G' E^-1 x + N u)``."""
        lanes = cholesky.whiten(self.pattern, factor.lanes, times(factor.unmixing, x), auxiliary)
        return times(factor.rotation, lanes if factor.links is None else times(factor.links, lanes))


class CoupledFactor(NamedTuple):
    """``G``, and ``normals`` ``(outcome, outcome * area)``. Their parts in each group are the columns of ``N``."""

    whole: cholesky.Factor
    normals: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coupled:
    """Factorises the whole precision, so it is exact.

    Attributes
    ----------
    pattern
        Of the whole precision, with no groups. Each of its links is to be multiplied by the entry of ``factorise``'s
        arguments that ``source`` points to.
    members : (outcome, outcome * area)
        For each outcome, the sum of its columns of ``C``.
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

    def factorise(self, dependence: Array, blocks: Array) -> tuple[CoupledFactor, Array]:
        """``G G' = Q``, and ``N = G^-1 C L'^-1`` for ``L L' = C'Q^-1 C``. The Jacobian is ``1 / (det G det L)``."""
        entries = jnp.concatenate([dependence.ravel(), blocks.ravel()])
        links = self.pattern.links * entries.at[self.source].get(mode="promise_in_bounds", wrap_negative_indices=False)
        diagonal = jnp.concatenate([blocks[at, at] for at in range(len(blocks))])
        pattern = self.pattern._replace(links=links)
        whole, log_jacobian = cholesky.factorise(pattern, np.ones(1), diagonal[None], _NO_GROUPS)
        if not self.groups.count:
            return CoupledFactor(whole, jnp.zeros((len(blocks), 0))), log_jacobian
        # Groups are not linked, so one solve for each outcome serves the constraints of all groups.
        solved = [cholesky.colour_transposed(self.pattern, whole, ones[None], _NO_GROUPS) for ones in self.members]
        normals = jnp.concatenate(solved)
        inverse, log_det = inverse_cholesky(self.groups.sum(normals[:, None] * normals))
        return CoupledFactor(whole, times(self.groups.spread(inverse), normals)), log_jacobian + log_det

    def _project(self, factor: CoupledFactor, z: Array, auxiliary: AnyArray) -> tuple[Array, Array]:
        """``(I - N N') z + N u`` and ``N' z``, for ``z`` ``(1, outcome * area)``."""
        if not self.groups.count:
            return z, jnp.zeros((len(factor.normals), 0))
        own = self.groups.sum(factor.normals * z)
        return z + sum(factor.normals * self.groups.spread(auxiliary - own)), own

    def colour(self, factor: CoupledFactor, z: Array) -> tuple[Array, Array]:
        """``T z = G'^-1 (I - N N') z``, and ``u = N' z``."""
        projected, auxiliary = self._project(factor, z.reshape(1, -1), 0.0)
        x, _ = cholesky.colour(self.pattern, factor.whole, projected, _NO_GROUPS)
        return x.reshape(z.shape), auxiliary

    def colour_transposed(self, factor: CoupledFactor, x: Array) -> Array:
        """``(I - N N') G^-1 x``."""
        solved = cholesky.colour_transposed(self.pattern, factor.whole, x.reshape(1, -1), _NO_GROUPS)
        z, _ = self._project(factor, solved, 0.0)
        return z.reshape(x.shape)

    def whiten(self, factor: CoupledFactor, x: Array, auxiliary: Array) -> Array:
        """``(I - N N') G' x + N u``."""
        z, _ = self._project(
            factor, cholesky.whiten(self.pattern, factor.whole, x.reshape(1, -1), _NO_GROUPS), auxiliary
        )
        return z.reshape(x.shape)
