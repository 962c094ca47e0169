"""Which components become lanes, and which form the small dense *border* beside them.

The lanes are the components on one set of areas, with a lane for each column and each direction that the second factor
allows. So the sums over periods are gone. Fields must share one pattern of links, and noise has none.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from mbym_jax.distributions.fields.field import Field
from mbym_jax.linalg.product import Groups
from mbym_jax.linalg.symbolic import Pattern
from mbym_jax.models.projected_term import ProjectedTerm
from mbym_jax.sampling.standard.root import RIDGE
from mbym_jax.sampling.standard.subspace import Piece
from mbym_jax.sampling.target.components import Component, is_noise
from mbym_jax.sampling.target.density import Given, Target

# A lane that no data reach is singular but for its constraints. With less than this, rounding would show in its sums.
LANE_RIDGE = 1e-8


class LaneGroup(NamedTuple):
    """The lanes of one component.

    Attributes
    ----------
    basis : (along, direction)
        Orthonormal, for what the second factor's constraints allow.
    tier : (direction,)
        For a field, the first noise that, with those before it, has this direction too. Noise caps the weight of a
        large area, so lanes of different tiers weigh the areas differently, and must not be combined.
    strength
        Its links, as a multiple of the lanes' common ones.
    balance : (area,) or None
        Where it sums to zero over the whole map, and the lanes do not: the areas that make up for the islands.
    """

    component: Component
    basis: np.ndarray
    tier: np.ndarray
    strength: float = 0.0
    balance: np.ndarray | None = None

    @property
    def lanes(self) -> int:
        return self.component.columns * self.basis.shape[1]

    @property
    def excess(self) -> np.ndarray:
        """``(across summand, area)``. Each summand is a Laplacian, which may be zero, plus these on the diagonal."""
        return np.array([matrix.sum(axis=1) for matrix in self.component.summands(self.component.across)])

    @property
    def has_excess(self) -> bool:
        return bool(abs(self.excess).max() > RIDGE)

    def priors(self, given: Given) -> Array:
        """``sum_k P_jk (x) N_k``, as ``(across summand, lane, lane)``."""
        component = self.component
        along = np.array([self.basis.T @ (matrix @ self.basis) for matrix in component.summands(component.along)])
        products = jnp.einsum("jkab,kst->jasbt", component.weights(given.of(component)), along)
        return products.reshape(-1, self.lanes, self.lanes)


class LaneLayout(NamedTuple):
    """``area`` ``(row,)`` is each row's. The fields' lanes have the ``links`` and sum to zero over the ``groups``."""

    area: np.ndarray
    fields: list[LaneGroup]
    noises: list[LaneGroup]
    border: list[Piece]
    links: sparse.csr_array
    groups: Groups

    @classmethod
    def of(cls, target: Target) -> "LaneLayout | None":
        """On the areas of the largest component that could be lanes, if there is one."""
        able = [
            component
            for component in target.components
            if is_noise(component.across) or _links(component.across) is not None
        ]
        able = [component for component in able if component.term.grid.across.is_one_each]
        if not able:
            return None
        areas = max(able, key=lambda component: component.term.size).term.grid.across
        able = [
            component
            for component in able
            if component.across.n == areas.size and np.array_equal(component.term.grid.across.row, areas.row)
        ]
        noises = [_tiered(component, [], target.model.rows) for component in able if is_noise(component.across)]
        linked = sorted(
            (component for component in able if not is_noise(component.across)),
            key=lambda component: -component.term.size,
        )

        links, groups = sparse.csr_array((areas.size, areas.size)), Groups(np.full(areas.size, -1))
        strengths: dict[Component, float] = {}
        if linked:
            links = _links(linked[0].across)
            strengths = {component: ratio for component in linked if (ratio := _strength(component.across, links))}
            groups = max(
                (component.across.groups for component in strengths),
                key=lambda component: (component.count, -component.member.sum()),
            )
        fields, border = [], []
        for component, strength in strengths.items():
            levels, balance = _levels(component.across.groups, groups)
            fields.append(_tiered(component, noises, target.model.rows)._replace(strength=strength, balance=balance))
            if levels.shape[1]:
                border.append(Piece(component, levels))
        in_lanes = [group.component for group in fields + noises]
        border += [
            Piece(component, component.across.basis) for component in target.components if component not in in_lanes
        ]
        return cls(areas.row[target.model.rows], fields, noises, border, links, groups)

    @property
    def border_size(self) -> int:
        """Without the fixed effects."""
        return sum(component.columns * component.along.dimension * across.shape[1] for component, across in self.border)

    @property
    def areas(self) -> int:
        return len(self.groups.labels)

    @property
    def is_on_areas_alone(self) -> bool:
        """Whether it has a field, and no lane belongs to a product or to a term with a slope."""
        terms = [group.component.term for group in self.fields + self.noises]
        return bool(self.fields) and all(term.second_field is None and term.slope is None for term in terms)

    @property
    def degree(self) -> np.ndarray:
        """The diagonal of the ``laplacian``."""
        return -self.links.sum(axis=1)

    @property
    def laplacian(self) -> sparse.csr_array:
        return sparse.csr_array(self.links + sparse.diags_array(self.degree))

    def pattern(self, thinning_shift: np.ndarray | None = None) -> Pattern:
        """That of each lane's factor."""
        return Pattern.of(self.laplacian, self.groups, thinning_shift)

    def slack(self, strength: Array, diagonal: Array) -> Array:
        """The least ``(area,)`` that any lane adds to the Laplacian's diagonal, in units of its links."""
        return (diagonal / jnp.maximum(abs(strength), 1e-10)[:, None]).min(axis=0) - self.degree

    def thinning_shift(self, slack: np.ndarray) -> np.ndarray | None:
        """The shift to thin the factor for, given the least ``slack`` of some typical frames.

        It is None unless the prior has a dominant diagonal and no positive link. Without those, a thinned
        factorisation could break down where the whole one does not.
        """
        if self.links.max() > 0 or any((group.excess < -1e-10 * self.degree).any() for group in self.fields):
            return None
        if not all(group.component.across.may_thin for group in self.fields):
            return None
        return np.maximum(slack / 2, 1e-10 * self.degree + RIDGE)

    def latent(self, target: Target, border: tuple[Array, dict[Component, Array]], lanes: list[Array]) -> Array:
        """The latent vector, from what the border gives and from each group's ``U`` ``(column and along, area)``."""
        fixed, parts = border
        for group, part in zip(self.fields + self.noises, lanes, strict=True):
            if group.balance is not None:
                part -= part.sum(axis=-1, keepdims=True) * group.balance
            parts[group.component] = part.ravel() + parts.get(group.component, 0.0)
        return jnp.concatenate([fixed, *(parts[component] for component in target.components)])


def lane_blocks(groups: list[LaneGroup]) -> np.ndarray:
    """Each lane's block."""
    blocks = (group.component.block + np.arange(group.component.columns) for group in groups)
    repeated = (np.repeat(block, group.basis.shape[1]) for block, group in zip(blocks, groups, strict=True))
    return np.concatenate([np.zeros(0, int), *repeated])


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    links = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    links.eliminate_zeros()
    return links.sorted_indices()


def _links(field: Field) -> sparse.csr_array | None:
    """Return those of the first summand, if no other has any, and if the field has sums that lanes can keep."""
    first, *others = map(_off_diagonal, field.summands)
    if not first.nnz or any(other.nnz for other in others) or field.dimension != field.n - field.groups.count:
        return None
    return first if _sums_follow_links(field.groups, first) else None


def _sums_follow_links(groups: Groups, links: sparse.csr_array) -> bool:
    """Whether there is no sum, or one over all the levels, or one over each set of levels that the links join."""
    if not groups.count or (groups.count == 1 and groups.member.all()):
        return True
    component = connected_components(links, directed=False)[1]
    joined = Groups(np.where(np.bincount(component)[component] > 1, component, -1))
    pairs = np.unique(np.stack([groups.labels, joined.labels]), axis=1)
    is_alike = pairs.shape[1] == len(np.unique(groups.labels)) == len(np.unique(joined.labels))
    return is_alike and np.array_equal(groups.member, joined.member)


def _strength(field: Field, links: sparse.csr_array) -> float:
    """The field's links as a multiple of ``links``, or 0 if they are none.

    Two Laplacians may be scaled apart on small components. A typical ratio then keeps the lanes positive definite.
    """
    of_field = _off_diagonal(field.summands[0])
    if not (np.array_equal(of_field.indptr, links.indptr) and np.array_equal(of_field.indices, links.indices)):
        return 0.0
    ratios = of_field.data / links.data
    excess = field.summands[0].sum(axis=1)
    laplacian = max(of_field.data.max(), links.data.max()) < 0 and excess.min() > -1e-10 * abs(of_field.data).max()
    fits = np.allclose(ratios, ratios[0], rtol=1e-12) or (laplacian and getattr(field, "lowest", 0) == 0)
    return max(float(np.median(ratios)), 0.0) if fits else 0.0


def periods_of(term: ProjectedTerm, rows: np.ndarray) -> sparse.csr_array:
    """Return ``(row, along)``, with each row's slope times its weights on the levels of the second factor."""
    return term.projection_onto(rows, term.grid.along)


def _tiered(component: Component, noises: list[LaneGroup], rows: np.ndarray) -> LaneGroup:
    """Its lanes, in a basis whose directions each have one tier. Noises with fewer directions come first."""
    rest, periods, tiers = np.linalg.qr(component.along.basis.toarray())[0], periods_of(component.term, rows), []
    gram, noises = (periods.T @ periods).toarray(), sorted(noises, key=lambda group: group.basis.shape[1])
    for count in range(1, len(noises) + 1):
        others = sparse.hstack([periods_of(group.component.term, rows) for group in noises[:count]])
        basis = linalg.block_diag(*(group.basis for group in noises[:count]))
        cross, within = (periods.T @ others) @ basis, basis.T @ ((others.T @ others) @ basis)
        unexplained, directions = np.linalg.eigh(rest.T @ (gram - cross @ linalg.pinvh(within) @ cross.T) @ rest)
        shared = unexplained < 1e-9 * gram.max()
        tiers.append(rest @ directions[:, shared])
        rest = rest @ directions[:, ~shared]
    tiers.append(rest)
    return LaneGroup(component, np.hstack(tiers), np.repeat(np.arange(len(tiers)), [tier.shape[1] for tier in tiers]))


def _levels(sums: Groups, common: Groups) -> tuple[sparse.csc_array, np.ndarray | None]:
    """The means of the ``common`` groups that a field's ``sums`` leave free, and any ``balance``.

    Those are the common ones, or none, or one sum over the whole map.
    """
    means = sparse.csc_array(common.indicator.T @ sparse.diags_array(1 / common.sizes))
    if sums.count == common.count and np.array_equal(sums.member, common.member):
        return means[:, :0], None
    if not sums.count:
        return means, None
    assert sums.count == 1
    assert sums.member.all()
    largest = means[:, [np.argmax(common.sizes)]]
    others = means[:, np.arange(common.count) != np.argmax(common.sizes)]
    return sparse.csc_array(others - largest @ sparse.csr_array(np.ones((1, common.count - 1)))), largest.toarray()[
        :, 0
    ]
