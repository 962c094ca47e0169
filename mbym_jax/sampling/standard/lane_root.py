"""A ``Root`` with periods as lanes, for terms that multiply areas by something else.

Under the ``Separable`` curvature the variables are integrated out in three steps, and drawn in the reverse order.

1. The noise's lanes are combined so that they come apart in every area. That leaves area ``i`` the weights
   ``Omega_i = a_i I - C' diag(a_i^2 / p_i) C`` over the features, for the lanes' loadings ``C`` and precisions ``p_i``.
2. The fields' lanes are combined so that they come apart in the prior and under ``sum_i Omega_i``. Each is then a
   sparse matrix of the map's size, with the map's own constraints. The links that remain between them are left out.
3. The border gets the precision that the lanes leave it, which is dense and small.

Standard coordinates are rotated back after each combination, so that no eigenvector's sign or rank reaches them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from mbym_jax.linalg import constrained_cholesky as cholesky
from mbym_jax.linalg.sparse_product import SymmetricMatrix, product
from mbym_jax.sampling.standard.lane_layout import LANE_RIDGE, LaneGroup, LaneLayout, lane_blocks
from mbym_jax.sampling.standard.root import RIDGE, Curvature, Linearised, RootArrays, border_root, inverse_root
from mbym_jax.sampling.standard.separable import Separable
from mbym_jax.sampling.standard.subspace import Subspace
from mbym_jax.sampling.target.density import Given, Target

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
        tier = np.concatenate([np.zeros(0, int), *(np.tile(group.tier, group.component.columns) for group in groups)])
        order = np.argsort(tier, kind="stable")
        inverse, log_det = inverse_root((prior + data)[order][:, order])
        inverse, rotation, tier = inverse[:, np.argsort(order)], jnp.eye(len(prior)), np.sort(tier)
        if len(prior) > 1:  # the eigenvalues lie between 0 and 1, so this shift keeps the tiers apart
            within = (inverse @ data @ inverse.T) * (tier == tier[:, None]) + np.diag(2.0 * tier)
            rotation, _ = jax.lax.linalg.eigh(within, symmetrize_input=False)
        return cls(inverse.T @ rotation, rotation), log_det


class Noise(NamedTuple):
    """``C`` ``(lane, feature)``, and ``p^-1/2`` and ``a / p`` ``(lane, area)``."""

    mixing: Mixing
    loading: Array
    sd: Array
    gain: Array

    def weighted(self, area: Array, x: Array) -> Array:
        """``Omega_i x_i``, for ``x`` ``(..., feature, area)``."""
        return area * (x * (1 + RIDGE) - self.loading.T @ (self.gain * (self.loading @ x)))


class Lanes(NamedTuple):
    """Each combined lane has the precision ``strength Laplacian + diag(excess + weight)``.

    ``weight`` ``(lane, area)`` is the data's part, ``diag(E' loading Omega_i loading' E)``.
    """

    mixing: Mixing
    strength: Array
    excess: Array
    weight: Array

    def diagonal(self, degree: np.ndarray) -> Array:
        return self.strength[:, None] * (degree + LANE_RIDGE * abs(degree)) + self.excess + self.weight + RIDGE


class Fields(NamedTuple):
    """How the lanes follow the border ``y``: by ``-(common y) response[0] - y[varying] response[1:]``, in ``z``.

    Attributes
    ----------
    common : (lane, border)
    response : (1 + varying, lane, area)
    stand_in
        The same for the lanes themselves. It is None unless the factor is thinned.
    """

    mixing: Mixing
    factor: cholesky.Factor
    common: Array
    response: Array
    stand_in: Array | None


class LaneFactor(NamedTuple):
    """``border`` is the root of the border's covariance. The ``noise_on`` are ``C`` times what the others add."""

    noise: Noise
    fields: Fields | None
    border: Array
    noise_on_fields: Array
    noise_on_common: Array
    noise_on_varying: Array
    slack: Array


class LaneRoot:
    """``z`` holds the border, and then the lanes of the fields and of the noise, each ``(lane, area)``."""

    def __init__(
        self, target: Target, layout: LaneLayout, thinning_shift: np.ndarray | None = None, cores: int = 1
    ) -> None:
        self._target, self._layout, self._areas = target, layout, layout.areas
        self._border = border = Subspace(target, layout.border)
        self._separable = Separable(target, layout, border)
        self._varying, self._degree = self._separable.varying, layout.degree
        self._field_blocks, self._noise_blocks = lane_blocks(layout.fields), lane_blocks(layout.noises)
        fields, noises, features = len(self._field_blocks), len(self._noise_blocks), len(self._separable.feature_class)
        self._ends = np.cumsum([border.size, fields * self._areas, noises * self._areas])
        self.size = int(self._ends[-1])
        self._zeros = np.zeros((fields, layout.groups.count))

        self._thinned, pattern = thinning_shift is not None, layout.pattern(thinning_shift)
        self.arrays = {"pattern": pattern.on_cores(cores, fields), **border.arrays}
        if self._thinned:
            self.arrays["laplacian"] = SymmetricMatrix.of(layout.laplacian)
        solves = 1 + len(self._varying)
        products = solves * self._areas * features * (fields + noises + solves) + border.size**3 / 3
        self.operations = (fields * (pattern.operations + 2 * solves * len(pattern.rows)) + products) / 4
        self.operations += 3.0 * (fields**3 + noises**3)

    def curvature(self, at: Linearised) -> Curvature:
        return self._separable.curvature(at)

    def _noise(self, area: Array, loading: Array, given: Given) -> tuple[Noise, Array]:
        """Step 1: ``p_i = diag(E' prior E) + a_i diag(C C')``, for ``C = E' loading``."""
        prior = block_diag(jnp.zeros((0, 0)), *(group.priors(given).sum(axis=0) for group in self._layout.noises))
        mixing, log_det = Mixing.of(prior, area.mean() * loading @ loading.T, self._layout.noises)
        mixed, strength = mixing.matrix.T @ loading, abs(_diagonal(mixing.matrix, prior)) + RIDGE
        precision = strength[:, None] + jnp.square(mixed).sum(axis=1)[:, None] * area
        return Noise(mixing, mixed, precision**-0.5, area / precision), self._areas * log_det - jnp.log(
            precision
        ).sum() / 2

    def _fields(self, area: Array, noise: Noise, total: Array, loading: Array, given: Given) -> tuple[Lanes, Array]:
        """Step 2, with the log Jacobian of the mixing."""
        groups = self._layout.fields
        priors = [group.priors(given) for group in groups]
        linked = block_diag(*(group.strength * prior[0] for group, prior in zip(groups, priors, strict=True)))
        unlinked = block_diag(
            *(jnp.tensordot(group.excess.mean(axis=1), prior, 1) for group, prior in zip(groups, priors, strict=True))
        )
        prior = self._degree.mean() * linked + unlinked
        mixing, log_det = Mixing.of(prior, loading @ total @ loading.T / self._areas, groups)

        mixed = mixing.matrix.T @ loading
        weight = jnp.square(mixed).sum(axis=1)[:, None] * (1 + RIDGE) - jnp.square(mixed @ noise.loading.T) @ noise.gain
        excess = jnp.zeros(())
        rows = jnp.split(mixing.matrix, np.cumsum([group.lanes for group in groups])[:-1])
        for group, its_rows, prior in zip(groups, rows, priors, strict=True):
            if group.has_excess:
                excess += _diagonal(its_rows, prior).T @ group.excess
        lanes = Lanes(mixing, _diagonal(mixing.matrix, linked), excess, area * jnp.maximum(weight, 0.0))
        return lanes, (self._areas - self._layout.groups.count) * log_det

    def factorise(
        self, arrays: RootArrays, curvature: Curvature, given: Given, multipliers: Array
    ) -> tuple[LaneFactor, Array]:
        area, varying, block = curvature["area"], self._varying, self._border.block
        by_feature = multipliers[self._separable.feature_class].T
        noise, log_jacobian = self._noise(area, curvature["noises"] * by_feature[self._noise_blocks], given)
        shrunk = noise.loading.T @ ((noise.gain @ area)[:, None] * noise.loading)
        total = area.sum() * (1 + RIDGE) * jnp.eye(len(shrunk)) - shrunk
        common = curvature["common"] * by_feature[block]
        by_area = curvature["by_area"] * by_feature[block[varying], :, None]
        on_border = common @ noise.loading.T, noise.loading @ by_area

        of_border = multipliers[:, block]
        precision = self._border.prior_precision(arrays, given) + jnp.diag(curvature["diagonal"])
        precision += (curvature["remainder"] * of_border[:, None] * of_border[:, :, None]).sum(axis=0)
        fields, mixed, explained, slack = None, common[:0], jnp.zeros_like(precision), jnp.zeros(0)
        if self._layout.fields:
            loading = curvature["fields"] * by_feature[self._field_blocks]
            lanes, mixing_log_det = self._fields(area, noise, total, loading, given)
            diagonal = lanes.diagonal(self._degree)
            factor, log_det = cholesky.factorise(arrays["pattern"], lanes.strength, diagonal, self._zeros)
            log_jacobian += mixing_log_det + log_det
            mixed, floored = lanes.mixing.matrix.T @ loading, lanes.weight + WEAK * (area / area.mean() + RIDGE)
            # Step 3. Each lane explains what it can of a column, and keeps of it what its prior does not absorb.
            fit = mixed @ total / floored.sum(axis=1, keepdims=True)
            shares = fit @ common.T
            shares += fit @ (common.T - mixed.T @ shares)
            patterns = jnp.concatenate([jnp.ones_like(floored)[None], mixed @ noise.weighted(area, by_area) / floored])
            response, stand_in, whole = self._answered(arrays, lanes, factor, patterns)
            precision += self._from_lanes(shares, whole)
            explained = self._from_lanes(shares, jnp.einsum("pla,qla->lpq", response, response))
            common, by_area = common - shares.T @ mixed, by_area - mixed.T @ patterns[1:]
            fields = Fields(lanes.mixing, factor, shares, response, stand_in)
            slack = self._layout.slack(lanes.strength, diagonal)
        weighted = noise.weighted(area, by_area)
        precision += self._assembled(
            common @ total @ common.T, common @ weighted.sum(axis=-1).T, jnp.einsum("pfa,qfa->pq", weighted, by_area)
        )
        border, log_det = border_root(precision, explained)
        return LaneFactor(noise, fields, border, noise.loading @ mixed.T, *on_border, slack), log_jacobian + log_det

    def _answered(
        self, arrays: RootArrays, lanes: Lanes, factor: cholesky.Factor, patterns: Array
    ) -> tuple[Array, Array | None, Array]:
        """How the lanes answer ``patterns`` ``(pattern, lane, area)``: as in ``Fields``, and each one's Gram matrix.

        Under a thinned factor, the lanes stand in for all of a pattern that meets their constraints. The data's
        weight of a smooth pattern then need not cancel against what the factor explains, which is only near.
        """
        stand_in, rest = None, patterns
        if self._thinned:
            stand_in = self._layout.groups.centred(patterns)
            rest = patterns - stand_in
        gradients = lanes.weight * rest
        whole = jnp.einsum("pla,qla->lpq", gradients * (1 + RIDGE), rest)
        if stand_in is not None:
            linked = product(arrays["laplacian"], stand_in.reshape(-1, self._areas)).reshape(patterns.shape)
            held = lanes.strength[:, None] * linked + lanes.excess * stand_in
            gradients, whole = gradients - held, whole + jnp.einsum("pla,qla->lpq", held, stand_in)
        transposed = partial(cholesky.colour_transposed, arrays["pattern"], factor)
        return jax.lax.map(lambda gradient: transposed(gradient, self._zeros), gradients), stand_in, whole

    def _from_lanes(self, shares: Array, grams: Array) -> Array:
        """The Gram matrix of the border's columns, from each lane's of the patterns."""
        common = shares.T @ (grams[:, :1, 0] * shares)
        return self._assembled(common, shares.T @ grams[:, 0, 1:], grams[:, 1:, 1:].sum(axis=0))

    def _assembled(self, common: Array, cross: Array, varying: Array) -> Array:
        """The Gram matrix of the border's columns, from those of their common and their varying parts."""
        if not len(self._varying):
            return common
        place = np.eye(self._border.size)[self._varying]
        return common + cross @ place + (cross @ place).T + place.T @ varying @ place

    def colour(self, arrays: RootArrays, factor: LaneFactor, z: Array) -> tuple[Array, Array]:
        noise, fields, layout = factor.noise, factor.fields, self._layout
        of_border, of_fields, of_noise = jnp.split(z, self._ends[:-1])
        y, auxiliary = factor.border @ of_border, jnp.zeros(0)
        explained = (y @ factor.noise_on_common)[:, None] + jnp.tensordot(y[self._varying], factor.noise_on_varying, 1)
        parts = []
        if fields is not None:

            def following(patterns: Array) -> Array:
                return (fields.common @ y)[:, None] * patterns[0] + jnp.tensordot(y[self._varying], patterns[1:], 1)

            standard = fields.mixing.rotation.T @ of_fields.reshape(-1, self._areas) - following(fields.response)
            lanes, auxiliary = cholesky.colour(arrays["pattern"], fields.factor, standard, self._zeros)
            if fields.stand_in is not None:
                lanes -= following(fields.stand_in)
            explained += factor.noise_on_fields @ lanes
            parts += _unmixed(layout.fields, fields.mixing.matrix, lanes)
        lanes = noise.sd * (noise.mixing.rotation.T @ of_noise.reshape(-1, self._areas)) - noise.gain * explained
        parts += _unmixed(layout.noises, noise.mixing.matrix, lanes)
        return layout.latent(self._target, self._border.embed(arrays, y), parts), auxiliary.ravel()


def _diagonal(mixing: Array, matrices: Array) -> Array:
    """``diag(E' M E)``."""
    return (mixing * (matrices @ mixing)).sum(axis=-2)


def _unmixed(groups: list[LaneGroup], mixing: Array, lanes: Array) -> list[Array]:
    """Each group's ``U``, from the combined ``lanes`` ``(lane, area)``."""
    found, start = [], 0
    for group in groups:
        rows = mixing[start : start + group.lanes].reshape(group.component.columns, -1, len(lanes))
        found.append((group.basis @ rows).reshape(-1, len(lanes)) @ lanes)
        start += group.lanes
    return found
