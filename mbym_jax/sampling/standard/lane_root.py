"""A ``Root`` with periods as lanes, for terms that multiply areas by something else.

Under the ``Separable`` curvature the variables are integrated out in three steps, and drawn in the reverse order.

1. The noise's lanes are combined so that they come apart in every area. That leaves area ``i`` the weights
   ``Omega_i = a_i I - C' diag(a_i^2 / p_i) C`` over the features, for the lanes' loadings ``C`` and precisions ``p_i``.
2. The fields' lanes are combined so that they come apart in the prior and under ``sum_i Omega_i``. Each is then a
   sparse matrix of the map's size, with the map's own constraints. The links that remain between them are left out.
3. The border gets the precision that the lanes leave it, which is dense and small.

Standard coordinates are rotated back after each combination, so that no eigenvector's sign or rank reaches them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular
from scipy import sparse

from mbym_jax.linalg import constrained_cholesky as cholesky
from mbym_jax.linalg.symbolic import Pattern
from mbym_jax.linalg.triples import Triples
from mbym_jax.sampling.standard.interface import RIDGE, Curvature, Linearised
from mbym_jax.sampling.standard.lane_layout import LaneGroup, LaneLayout
from mbym_jax.sampling.standard.separable import Separable
from mbym_jax.sampling.standard.subspace import Subspace
from mbym_jax.sampling.target.terms_density import Given, TermsTarget

# A lane that no data reach is singular but for its constraints. With less than this, rounding would show in its sums.
LANE_RIDGE = 1e-8
# A lane whose weights are below this share of its prior explains nothing. Its loadings may be mere rounding.
WEAK = 1e-7


class Mixing(NamedTuple):
    """``E = L'^-1 O`` and ``O``, where ``L L' = prior + data``, and ``E' data E`` is diagonal within each tier.

    Two lanes of different tiers would be mixed half and half wherever their eigenvalues cross, and no jump could enter
    or leave those hyperparameters.
    """

    matrix: Array
    rotation: Array

    @classmethod
    def of(cls, prior: Array, data: Array, groups: list[LaneGroup]) -> tuple["Mixing", Array]:
        """And ``log |det E|``."""
        tier = np.concatenate([np.zeros(0, int), *(np.tile(own.tier, own.component.columns) for own in groups)])
        order = np.argsort(tier, kind="stable")
        inverse, log_det = _inverse_cholesky((prior + data)[order][:, order])
        inverse, rotation, tier = inverse[:, np.argsort(order)], jnp.eye(len(prior)), np.sort(tier)
        if len(prior) > 1:  # the eigenvalues lie between 0 and 1, so this shift keeps the tiers apart
            within = (inverse @ data @ inverse.T) * (tier == tier[:, None]) + np.diag(2.0 * tier)
            rotation, _ = jax.lax.linalg.eigh(within, symmetrize_input=False)
        return cls(inverse.T @ rotation, rotation), log_det


def _inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """``L^-1`` and its log determinant."""
    if len(matrix) <= 1:
        return matrix**-0.5, -jnp.log(matrix).sum() / 2
    lower = jax.lax.linalg.cholesky(matrix * (1 + RIDGE * np.eye(len(matrix))), symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(lower)), lower=True), -jnp.log(jnp.diagonal(lower)).sum()


class Noise(NamedTuple):
    """``C`` ``(lane, feature)``, and ``p^-1/2`` and ``a / p`` ``(lane, area)``."""

    mixing: Mixing
    loading: Array
    sd: Array
    gain: Array

    def weighted(self, area: Array, x: Array) -> Array:
        """``Omega_i x_i``, for ``x`` ``(..., feature, area)``."""
        return area * (x * (1 + RIDGE) - self.loading.T @ (self.gain * (self.loading @ x)))


class Fields(NamedTuple):
    """How the lanes follow the border ``y``: by ``-(common y) response[0] - y[varying] response[1:]``, in ``z``.

    Attributes
    ----------
    common : (lane, border)
    response : (1 + varying, lane, area)
    """

    mixing: Mixing
    factor: cholesky.Factor
    common: Array
    response: Array


class LaneFactor(NamedTuple):
    """``border`` is the root of the border's covariance. The ``noise_on`` are ``C`` times what the others add."""

    noise: Noise
    fields: Fields | None
    border: Array
    noise_on_fields: Array
    noise_on_common: Array
    noise_on_varying: Array


class LaneRoot:
    """``z`` holds the border, and then the lanes of the fields and of the noise, each ``(lane, area)``."""

    def __init__(self, target: TermsTarget, layout: LaneLayout, cores: int = 1) -> None:
        self._target, self._layout, self._areas = target, layout, len(layout.groups.labels)
        self._border = border = Subspace(target, layout.border)
        self._separable = Separable(target, layout, border)
        self._varying, self._degree = self._separable.varying, -layout.links.sum(axis=1)
        self._field_blocks, self._noise_blocks = _blocks(layout.fields), _blocks(layout.noises)
        fields, noises, features = len(self._field_blocks), len(self._noise_blocks), len(self._separable.feature_class)
        self._ends = np.cumsum([border.size, fields * self._areas, noises * self._areas])
        self.size = int(self._ends[-1])
        self._zeros = np.zeros((fields, layout.groups.count))

        pattern = Pattern.of(sparse.csr_array(layout.links + sparse.eye_array(self._areas)), layout.groups)
        prior = border.prior_entries()
        entries = Triples(
            (prior.row * border.size + prior.column).astype(np.int32), prior.weight.astype(np.int32), prior.value
        )
        self.arrays = {"pattern": pattern.on_cores(cores, fields), "embedding": border.embedding, "prior": entries}
        solves = 1 + len(self._varying)
        products = solves * self._areas * features * (fields + noises + solves) + border.size**3 / 3
        self.operations = (fields * (pattern.operations + 2 * solves * len(pattern.rows)) + products) / 4
        self.operations += 3.0 * (fields**3 + noises**3)

    def curvature(self, at: Linearised) -> Curvature:
        return self._separable.curvature(at)

    def _priors(self, groups: list[LaneGroup], given: Given) -> list[Array]:
        """``sum_k P_jk (x) N_k`` of each group, as ``(across summand, lane, lane)``."""
        of, found = dict(zip(self._target.components, given.coefficients, strict=True)), []
        for group in groups:
            own = group.component
            along = np.array([group.basis.T @ (matrix @ group.basis) for matrix in own.summands(own.along)])
            found.append(
                jnp.einsum("jkab,kst->jasbt", own.weights(of[own]), along).reshape(-1, group.lanes, group.lanes)
            )
        return found

    def _noise(self, area: Array, loading: Array, given: Given) -> tuple[Noise, Array]:
        """Step 1: ``p_i = diag(E' prior E) + a_i diag(C C')``, for ``C = E' loading``."""
        prior = block_diag(jnp.zeros((0, 0)), *(own.sum(axis=0) for own in self._priors(self._layout.noises, given)))
        mixing, log_det = Mixing.of(prior, area.mean() * loading @ loading.T, self._layout.noises)
        mixed, strength = mixing.matrix.T @ loading, abs(_diagonal(mixing.matrix, prior)) + RIDGE
        precision = strength[:, None] + jnp.square(mixed).sum(axis=1)[:, None] * area
        return Noise(mixing, mixed, precision**-0.5, area / precision), self._areas * log_det - jnp.log(
            precision
        ).sum() / 2

    def _fields(
        self, pattern: Pattern, area: Array, noise: Noise, total: Array, loading: Array, given: Given
    ) -> tuple[Mixing, cholesky.Factor, Array, Array]:
        """Step 2, with each lane's weights ``h_i = diag(E' loading Omega_i loading' E)`` and the log Jacobian."""
        groups, priors = self._layout.fields, self._priors(self._layout.fields, given)
        # Each summand is a Laplacian of the links, which may have none, plus its row sums on the diagonal.
        components = [group.component for group in groups]
        excess = [np.array([matrix.sum(axis=1) for matrix in own.summands(own.across)]) for own in components]
        linked = block_diag(*(group.strength * own[0] for group, own in zip(groups, priors, strict=True)))
        unlinked = block_diag(
            *(jnp.tensordot(sums.mean(axis=1), own, 1) for sums, own in zip(excess, priors, strict=True))
        )
        prior = self._degree.mean() * linked + unlinked
        mixing, log_det = Mixing.of(prior, loading @ total @ loading.T / self._areas, groups)

        mixed, strength = mixing.matrix.T @ loading, _diagonal(mixing.matrix, linked)
        weight = jnp.square(mixed).sum(axis=1)[:, None] * (1 + RIDGE) - jnp.square(mixed @ noise.loading.T) @ noise.gain
        weight = area * jnp.maximum(weight, 0.0)
        diagonal = weight + strength[:, None] * (self._degree + LANE_RIDGE * abs(self._degree)) + RIDGE
        rows = jnp.split(mixing.matrix, np.cumsum([group.lanes for group in groups])[:-1])
        for own_rows, own, sums in zip(rows, priors, excess, strict=True):
            if abs(sums).max() > RIDGE:
                diagonal += _diagonal(own_rows, own).T @ sums
        factor, log_jacobian = cholesky.factorise(pattern, strength, diagonal, self._zeros)
        return mixing, factor, weight, log_jacobian + (self._areas - self._layout.groups.count) * log_det

    def factorise(self, arrays: Any, curvature: Curvature, given: Given, multipliers: Array) -> tuple[Any, Array]:
        area, varying, block = curvature["area"], self._varying, self._border.block
        by_feature = multipliers[self._separable.feature_class].T
        noise, log_jacobian = self._noise(area, curvature["noises"] * by_feature[self._noise_blocks], given)
        shrunk = noise.loading.T @ ((noise.gain @ area)[:, None] * noise.loading)
        total = area.sum() * (1 + RIDGE) * jnp.eye(len(shrunk)) - shrunk
        common, by_area = (
            curvature["common"] * by_feature[block],
            curvature["by_area"] * by_feature[block[varying], :, None],
        )
        on_border = common @ noise.loading.T, noise.loading @ by_area

        size, of_border = self._border.size, multipliers[:, block]
        lower = arrays["prior"].times(self._border.prior_weights(given), size * size).reshape(size, size)
        precision = lower + lower.T + jnp.diag(curvature["diagonal"] - jnp.diagonal(lower))
        precision += (curvature["remainder"] * of_border[:, None] * of_border[:, :, None]).sum(axis=0)
        fields, mixed = None, common[:0]
        if self._layout.fields:
            loading = curvature["fields"] * by_feature[self._field_blocks]
            mixing, factor, weight, log_det = self._fields(arrays["pattern"], area, noise, total, loading, given)
            mixed, floored = mixing.matrix.T @ loading, weight + WEAK * (area / area.mean() + RIDGE)
            # Step 3. Each lane explains what it can of a column, and keeps of it what its prior does not absorb.
            fit = mixed @ total / floored.sum(axis=1, keepdims=True)
            shares = fit @ common.T
            shares += fit @ (common.T - mixed.T @ shares)
            patterns = jnp.concatenate([jnp.ones_like(weight)[None], mixed @ noise.weighted(area, by_area) / floored])
            response = jax.lax.map(
                lambda own: cholesky.colour_transposed(arrays["pattern"], factor, weight * own, self._zeros), patterns
            )
            kept = jnp.einsum("pla,qla->lpq", patterns * weight * (1 + RIDGE), patterns)
            kept -= jnp.einsum("pla,qla->lpq", response, response)
            precision += self._assembled(
                shares.T @ (kept[:, :1, 0] * shares), shares.T @ kept[:, 0, 1:], kept[:, 1:, 1:].sum(axis=0)
            )
            common, by_area = common - shares.T @ mixed, by_area - mixed.T @ patterns[1:]
            fields, log_jacobian = Fields(mixing, factor, shares, response), log_jacobian + log_det
        weighted = noise.weighted(area, by_area)
        precision += self._assembled(
            common @ total @ common.T, common @ weighted.sum(axis=-1).T, jnp.einsum("pfa,qfa->pq", weighted, by_area)
        )
        inverse, log_det = _inverse_cholesky(precision)
        return LaneFactor(noise, fields, inverse.T, noise.loading @ mixed.T, *on_border), log_jacobian + log_det

    def _assembled(self, common: Array, cross: Array, varying: Array) -> Array:
        """The Gram matrix of the border's columns, from those of their common and their varying parts."""
        if not len(self._varying):
            return common
        place = np.eye(self._border.size)[self._varying]
        return common + cross @ place + (cross @ place).T + place.T @ varying @ place

    def colour(self, arrays: Any, factor: LaneFactor, z: Array) -> tuple[Array, Array]:
        noise, fields, layout = factor.noise, factor.fields, self._layout
        of_border, of_fields, of_noise = jnp.split(z, self._ends[:-1])
        y, auxiliary = factor.border @ of_border, jnp.zeros(0)
        fixed, parts = self._border.embed(arrays["embedding"], y)
        explained = (y @ factor.noise_on_common)[:, None] + jnp.tensordot(y[self._varying], factor.noise_on_varying, 1)
        found = []
        if fields is not None:
            standard = fields.mixing.rotation.T @ of_fields.reshape(-1, self._areas)
            standard -= (fields.common @ y)[:, None] * fields.response[0]
            standard -= jnp.tensordot(y[self._varying], fields.response[1:], 1)
            lanes, auxiliary = cholesky.colour(arrays["pattern"], fields.factor, standard, self._zeros)
            explained += factor.noise_on_fields @ lanes
            found += _components(layout.fields, fields.mixing.matrix, lanes)
        lanes = noise.sd * (noise.mixing.rotation.T @ of_noise.reshape(-1, self._areas)) - noise.gain * explained
        found += _components(layout.noises, noise.mixing.matrix, lanes)
        for group, part in zip(layout.fields + layout.noises, found, strict=True):
            parts[group.component] = part + parts.get(group.component, 0.0)
        return jnp.concatenate([fixed, *(parts[own] for own in self._target.components)]), auxiliary.ravel()


def _blocks(groups: list[LaneGroup]) -> np.ndarray:
    """Each lane's block."""
    own = (
        np.repeat(group.component.block + np.arange(group.component.columns), group.basis.shape[1]) for group in groups
    )
    return np.concatenate([np.zeros(0, int), *own])


def _diagonal(mixing: Array, matrices: Array) -> Array:
    """``diag(E' M E)``."""
    return (mixing * (matrices @ mixing)).sum(axis=-2)


def _components(groups: list[LaneGroup], mixing: Array, lanes: Array) -> list[Array]:
    """Each group's ``vec U``, from the combined ``lanes`` ``(lane, area)``."""
    found, start = [], 0
    for group in groups:
        rows = mixing[start : start + group.lanes].reshape(group.component.columns, -1, len(lanes))
        part = (group.basis @ rows).reshape(-1, len(lanes)) @ lanes
        if group.balance is not None:
            part -= part.sum(axis=-1, keepdims=True) * group.balance
        found.append(part.ravel())
        start += group.lanes
    return found
