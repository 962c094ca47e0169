"""The spectral frame: standard coordinates for any model, in plain JAX and with a gradient by the hyperparameters.

The latent variables are drawn in turn: the border, the fixed effects, and each stage. Each is one Newton step from a
*pilot* value, given those before it, plus a root of its covariance times its standard coordinates. So the map is
triangular, and its Jacobian is that of the roots.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.small_cholesky import times
from mbym_jax.models.observations import Observations
from mbym_jax.models.projected_term import ProjectedTerm
from mbym_jax.sampling.standard.spectral_layout import SpectralLayout, Stage
from mbym_jax.sampling.standard.spectral_stage import Law, Modes, StageRoot, mixed, prior_times
from mbym_jax.sampling.target.components import PLAIN_JAX, Component
from mbym_jax.sampling.target.density import Expansion, Given, RowQuadratic, Target


class Following(NamedTuple):
    """How the border and the fixed effects follow a family's parameter, such as a noise, that scales the rows' weights.

    Along each of their axes, part of the variance is owed to each outcome's rows, and shrinks as their weights grow.

    Attributes
    ----------
    axes, score : (effect, axis), (axis,)
        The pilot's curvature is ``axes axes'``, and its score ``axes score``.
    shares, fixed_shares : (outcome, axis), (outcome, fixed effect)
        Those parts. The axes of the fixed effects are the columns of the pilot's root.
    """

    axes: AnyArray
    score: AnyArray
    shares: AnyArray
    fixed_shares: AnyArray


class Answers(NamedTuple):
    """How the border and the fixed effects answer hyperparameters that shift the rows' predictors.

    Attributes
    ----------
    beta, predictor : (coefficient,), (row,)
        At the pilot's hyperparameters, these coefficients and the stages' pilots give this predictor.
    to_fixed, to_score : (fixed effect, row), (effect, row)
        They take a change in the rows' scores to the changes in the border's ``fixed`` and ``score``.
    """

    beta: AnyArray
    predictor: AnyArray
    to_fixed: AnyArray
    to_score: AnyArray


class BorderPilot(NamedTuple):
    """With the stages and the fixed effects integrated out, the border's effects ``e`` have the log likelihood
    ``score e - e' curvature e / 2``. Given them, the fixed effects are ``fixed + slopes e + root z``."""

    score: AnyArray
    curvature: AnyArray
    fixed: AnyArray
    slopes: AnyArray
    root: AnyArray
    following: Following | None = None
    answers: Answers | None = None

    def at(self, ratios: Array) -> tuple["BorderPilot", Array]:
        """With each outcome's weights times ``ratios`` ``(outcome,)``, and what that adds to the log Jacobian."""
        assert self.following is not None
        axes, score, *all_shares = self.following
        # Written so, a share of 1 keeps its precision at any ratio.
        of_border, of_fixed = ((1 - shares.sum(axis=0)).clip(0) + (1 / ratios) @ shares for shares in all_shares)
        scaled = axes / of_border
        changed = self._replace(score=scaled @ score, curvature=scaled @ axes.T, root=self.root * jnp.sqrt(of_fixed))
        return changed, jnp.log(of_fixed).sum() / 2


class StagePilot(NamedTuple):
    """A stage at the pilot's hyperparameters. Arrays are ``(column, along, across)``.

    Attributes
    ----------
    in_lanes, in_modes
        The coordinates of each component's effect in the lanes, and of the field's in the lanes and modes.
    leftovers
        What the diagonals miss of each component's ``N_k U M_j``, or None if they miss nothing.
    effect, score
        What the stage adds to each cell, and the likelihood's gradient there.
    blur
        The variance of a noise on the cells that would take as much of their weight as the later stages do, if any.
    """

    modes: Modes
    in_lanes: Sequence[AnyArray]
    in_modes: AnyArray | None
    leftovers: Sequence[AnyArray | None]
    effect: AnyArray
    score: AnyArray
    blur: AnyArray | None


class Pilot(NamedTuple):
    """All that the frame holds fixed. It is fitted in warm-up, and any value of it gives the exact posterior."""

    expansion: Expansion
    quadratics: Sequence[RowQuadratic]
    border: BorderPilot
    stages: Sequence[StagePilot]


def numbered(observations: Observations) -> Observations:
    """With each row's ``place`` counted through the blocks, which is the order of a pilot's expansion."""
    starts = np.cumsum([0, *(len(rows.outcome) for rows in observations)])
    places = (jax.device_put(np.arange(start, end, dtype=np.int32)) for start, end in pairwise(starts))
    return tuple(rows._replace(place=place) for rows, place in zip(observations, places, strict=True))


class SpectralFrame:
    """``z`` holds the fixed effects, the border and each stage. ``size`` is its length.

    A frame that works ``by_area`` has no dense bases across, so its cost grows only as the map does.
    """

    def __init__(self, target: Target, by_area: bool = False) -> None:
        self.target, self.by_area = target, by_area
        self.layout = SpectralLayout.of(target.model, target.components, by_area)
        sizes = [target.coordinates.fixed, sum(part.size for part in self.layout.border)]
        sizes += [math.prod(shape) for stage in self.layout.stages for shape in stage.standard_shapes]
        self._ends, self.size = np.cumsum(sizes)[:-1], sum(sizes)

    def laws(self, given: Given) -> dict[Component, Law]:
        pairs = zip(self.target.components, given.coefficients, strict=True)
        return {component: Law(its.loading * component.reaches, component.weights(its)) for component, its in pairs}

    def border_matrices(self, laws: dict[Component, Law]) -> tuple[Array, Array]:
        """``M``, which takes the border's coordinates ``y`` to its effects ``e = M'y``, and their prior's precision."""
        loadings, priors = [jnp.zeros((0, 0))], [jnp.zeros((0, 0))]
        for part in self.layout.border:
            law = laws[part.component]
            loadings.append(jnp.kron(law.loading, jnp.eye(part.basis.shape[1])))
            priors.append(jnp.einsum("jkab,jkst->asbt", law.weights, part.priors[...]).reshape(part.size, part.size))
        return block_diag(*loadings), block_diag(*priors)

    def log_density(
        self, observations: Observations, pilot: Pilot, hyper: Array, z: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """``log p(hyperparameters, z | y)`` up to a constant, with ``theta`` and the model's effect."""
        target, model = self.target, self.target.model
        given, total = target.given(hyper)
        fixed, parts, log_jacobian = self.latent(observations, pilot, given, z)
        beta, log_prior = target.coordinates.decode_fixed(fixed)
        for component, coefficients, part in zip(target.components, given.coefficients, parts, strict=True):
            # This is ``U'QU / 2``, with a gradient ``QU`` that takes no second product.
            held = jax.lax.stop_gradient(part)
            product = component.precision_times(coefficients, held, PLAIN_JAX)
            log_prior -= ((part - held / 2) * product).sum()
        effect = target.effect(given, parts)
        total += log_jacobian + log_prior + model.log_likelihood({"beta": beta, **given.extra}, effect, observations)
        return total, (jnp.concatenate([fixed, hyper]), effect)

    def latent(
        self, observations: Observations, pilot: Pilot, given: Given, z: Array
    ) -> tuple[Array, list[Array], Array]:
        """The fixed effects of ``theta``, each component's ``vec U``, and the log Jacobian up to a constant."""
        target, model, laws = self.target, self.target.model, self.laws(given)
        of_fixed, of_border, *of_stages = jnp.split(z, self._ends)
        quadratics = (
            target.quadratics(observations, pilot.expansion, given.extra) if model.has_extra else pilot.quadratics
        )
        border, log_rescaling = self._border_pilot(observations, pilot, given, quadratics)
        parts, effects, log_jacobian = self._border(border, laws, of_border)
        fixed, log_jacobian = (
            border.fixed + border.slopes @ effects + border.root @ of_fixed,
            log_jacobian + log_rescaling,
        )
        values, standard = {"beta": target.coordinates.decode_fixed(fixed)[0], **given.extra}, iter(of_stages)

        predictors, loadings = model.fixed_parts(values, observations), model.loadings(values)
        for term, effect in self._effects(given, parts, pilot):
            predictors = _plus(predictors, self._read(observations, term, loadings, effect))
        for stage, its in zip(self.layout.stages, pilot.stages, strict=True):
            read = partial(self._read, observations, stage.lead.term, loadings)
            weight, score = _cell_quadratic(read, partial(read, absolute=True), its, quadratics, predictors)
            stage_laws = [laws[component] for component in stage.components]
            stage_standard = [next(standard).reshape(shape) for shape in stage.standard_shapes]
            found, log_det = _drawn(stage, its, stage_laws, weight, score, stage_standard)
            change, log_jacobian = stage_effect(stage_laws, found) - its.effect, log_jacobian + log_det
            predictors = _plus(predictors, read(change))
            for component, part in zip(stage.components, found, strict=True):
                parts[component] = part.ravel() + parts.get(component, 0.0)
        return fixed, [parts[component] for component in target.components], log_jacobian

    def _border_pilot(
        self, observations: Observations, pilot: Pilot, given: Given, quadratics: Sequence[RowQuadratic]
    ) -> tuple[BorderPilot, Array]:
        """The pilot's, moved to these hyperparameters, and what that adds to the log Jacobian."""
        model, border, log_rescaling = self.target.model, pilot.border, jnp.zeros(())
        ratios = jnp.ones(int(model.row_outcome.max()) + 1)
        if border.following is not None:
            ratios = self.target.weight_ratios(observations, quadratics, pilot.quadratics)
            border, log_rescaling = border.at(ratios)
        if (answers := border.answers) is None:
            return border, log_rescaling

        values = {"beta": answers.beta, **given.extra}
        predictors, loadings = model.fixed_parts(values, observations), model.loadings(values)
        for term, effect in self._effects(given, {}, pilot):
            predictors = _plus(predictors, self._read(observations, term, loadings, effect))
        blocks = zip(observations, quadratics, pilot.quadratics, strict=True)
        gained = jnp.concatenate([now.score / ratios[rows.outcome] - usual.score for rows, now, usual in blocks])
        weight = jnp.concatenate([usual.weight for usual in pilot.quadratics])
        change = gained - weight * (jnp.concatenate(predictors) - answers.predictor)
        fixed, score = border.fixed + answers.to_fixed @ change, border.score + answers.to_score @ change
        return border._replace(fixed=fixed, score=score), log_rescaling

    def _border(
        self, pilot: BorderPilot, laws: dict[Component, Law], z: Array
    ) -> tuple[dict[Component, Array], Array, Array]:
        """What it gives to each component, its effects ``e``, and its log Jacobian."""
        border = self.layout.border
        if not border:
            return {}, z, jnp.zeros(())
        loading, prior = self.border_matrices(laws)
        precision = prior + loading @ pilot.curvature @ loading.T
        lower = jnp.linalg.cholesky(precision * (1 + 16 * jnp.finfo(z.dtype).eps * jnp.eye(len(z))))
        y = solve_triangular(lower, solve_triangular(lower, loading @ pilot.score, lower=True) + z, lower=True, trans=1)
        pieces = jnp.split(y, np.cumsum([part.size for part in border])[:-1])
        parts = {
            component: (piece.reshape(component.columns, -1) @ basis.T).ravel()
            for (component, basis, _), piece in zip(border, pieces, strict=True)
        }
        return parts, y @ loading, -jnp.log(jnp.diagonal(lower)).sum()

    def _effects(
        self, given: Given, parts: dict[Component, Array], pilot: Pilot
    ) -> Iterator[tuple[ProjectedTerm, Any]]:
        """Each stage's at its pilot, and those of the border's ``parts``. Kept apart, the first need no gradient."""
        for stage, its in zip(self.layout.stages, pilot.stages, strict=True):
            yield stage.lead.term, its.effect
        for component, coefficients in zip(self.target.components, given.coefficients, strict=True):
            if component in parts:
                yield component.term, component.effect(coefficients, parts[component])

    def _read(
        self,
        observations: Observations,
        term: ProjectedTerm,
        loadings: Sequence[Array | None],
        cells: Array,
        absolute: bool = False,
    ) -> list[Array]:
        """Return what each block of rows takes from a term's ``cells``, or would if ``A`` had no negative entry."""
        at = self.target.model.terms.index(term)
        projections = [rows.reads[at].absolute() if absolute else rows.reads[at] for rows in observations]
        return [projection.times(jnp.ravel(cells), loadings[at]) for projection in projections]


def stage_effect(laws: Sequence[Law], parts: Sequence[AnyArray]) -> Any:
    """``A'F + B'V``."""
    first, *others = (mixed(law.loading.T, part) for law, part in zip(laws, parts, strict=True))
    return sum(others, first)


def _plus(predictors: Sequence[Array], changes: Sequence[Array]) -> list[Array]:
    return [eta + change for eta, change in zip(predictors, changes, strict=True)]


def _cell_quadratic(
    read: Callable[[Array], list[Array]],
    read_absolute: Callable[[Array], list[Array]],
    pilot: StagePilot,
    quadratics: Sequence[RowQuadratic],
    predictors: Sequence[Array],
) -> tuple[Array, Array]:
    """Return each cell's weight and its score at the pilot's effect, with the later stages integrated out.

    The weights are the row sums of ``|A|'W|A|``. They are exact if each row reads one cell. Otherwise they bound the
    curvature from above, so that a Newton step cannot overshoot.
    """
    slopes, transposed = jax.vjp(read_absolute, jnp.ones_like(pilot.effect))
    (weight,) = transposed([slope * quadratic.weight for slope, quadratic in zip(slopes, quadratics, strict=True)])
    _, transposed = jax.vjp(read, jnp.ones_like(pilot.effect))
    pairs = zip(quadratics, predictors, strict=True)
    (score,) = transposed([quadratic.score - quadratic.weight * (eta - quadratic.centre) for quadratic, eta in pairs])
    if pilot.blur is None:
        return weight, score
    kept = 1 / (1 + pilot.blur * weight)
    return kept * weight, pilot.score + kept * (score - pilot.score)


def _drawn(
    stage: Stage, pilot: StagePilot, laws: Sequence[Law], weight: Array, score: Array, standard: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Each component's ``U``, and ``log det T`` with the log density of any auxiliary variables.

    The Newton step starts from the pilot's effect ``L'U``, and not from its ``U``. Where the data are strong that
    effect hardly moves with the hyperparameters, so the links that the root leaves out have little to act on.
    """
    root = StageRoot.of(stage, pilot.modes, laws, weight)
    score = root.in_lanes(score) + (0 if stage.noise is None else root.weight * pilot.in_lanes[-1])
    gradients = [mixed(law.loading, score) for law in laws]
    missed = [
        0 if leftover is None else prior_times(law, leftover)
        for law, leftover in zip(laws, pilot.leftovers, strict=True)
    ]
    if stage.noise is not None:
        gradients[-1] -= missed[-1]
    by_modes = 0 if stage.field is None else times(root.pull, pilot.in_modes) - missed[0]
    return root.step(gradients, standard, by_modes, pilot.in_lanes[0]), root.log_det + root.log_auxiliary(standard[0])
