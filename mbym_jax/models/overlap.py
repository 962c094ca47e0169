"""Terms that the data cannot tell apart: from each other, from the noise, or from the fixed effects."""

from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.term_rows import EFFECT
from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.linalg.subspaces.span import Span
from mbym_jax.models.directions import (
    called,
    design_of,
    fixed_moves,
    flat_moves,
    has_flat_directions,
    listed,
    random_move,
    side_by_side,
)
from mbym_jax.models.model import Model
from mbym_jax.models.priors.named import is_number
from mbym_jax.models.terms.base import Latent
from mbym_jax.models.terms.declared import Declared
from mbym_jax.models.terms.term import Term

_SCALES = ("sigma", "sigma_u", "sigma_v", "tau_u", "tau_v", "free_loadings")
# Stands for a correlation or a spatial dependence that is not fixed.
_SOME_DEPENDENCE = 0.37


class _Footprint:
    """The levels of a term that the rows reach, and its precision among them.

    Attributes
    ----------
    design : sparse (row, value)
    levels
        The values that some row reads, in order of appearance.
    parts
        False stands for its field, and True for any unstructured part beside that.
    """

    def __init__(self, model: Model, term: Term) -> None:
        self.term, self.design = term, design_of(model, term)
        self.levels = pd.unique(self.design.indices)
        self.parts = (False, True) if term.structure.has_parts else (False,)
        priors = model.priors if term.name == EFFECT else model.priors["priors"][term.name]
        scales = [priors[key] for key in _SCALES if key in priors] or [priors.get("covariance")]
        if isinstance(term.structure, Declared):
            scales = list((term.structure.declared.priors | priors).values())
        self.scale_is_fixed = all(map(_is_fixed, scales))
        self._probe = np.random.default_rng(0).normal(size=len(self.levels))

    def is_like(self, other: "_Footprint") -> bool:
        """Whether the rows read the levels of the two alike, but for the units."""
        if len(self.levels) != len(other.levels):
            return False
        return _proportional(self.design[:, self.levels] @ self._probe, other.design[:, other.levels] @ self._probe)

    def has_levels_to_themselves(self, rows: np.ndarray) -> bool:
        """Whether each of the rows in this mask reads one level, which no other row reads, with one weight."""
        chosen, readers = self.design[np.flatnonzero(rows)], np.bincount(self.design.indices)
        is_alone = (np.diff(chosen.indptr) == 1).all() and (readers[chosen.indices] == 1).all()
        return bool(is_alone and np.ptp(abs(chosen.data)) < 1e-9)

    def fingerprint(self, unstructured: bool) -> np.ndarray:
        """``Q x`` and ``Q Q x`` at the levels that are reached, for one random ``x`` and ``Q`` scaled to ``|Q x| = 1``.

        The second product also depends on the levels in between, which have no data.
        """
        term, x = self.term, np.zeros(self.term.size)
        x[self.levels] = self._probe

        def times(x: np.ndarray) -> np.ndarray:
            x = x if unstructured else _precision_times(term.structure, x)
            return x if term.second is None else _precision_times(term.second, x.swapaxes(1, 2)).swapaxes(1, 2)

        once = times(x.reshape(term.shape))
        size = np.linalg.norm(once.ravel()[self.levels]) or 1
        return np.concatenate([(repeated / size).ravel()[self.levels] for repeated in (once, times(once / size))])

    def is_independent(self, unstructured: bool) -> bool:
        """Whether the part's levels are independent, with one variance."""
        return _proportional(self.fingerprint(unstructured)[: len(self.levels)], self._probe)


def _is_fixed(prior: Any) -> bool:
    if isinstance(prior, Mapping | list | tuple):
        return all(map(_is_fixed, prior.values() if isinstance(prior, Mapping) else prior))
    return is_number(prior) or hasattr(prior, "tolist")


def _proportional(one: np.ndarray, other: np.ndarray) -> bool:
    rest = one - other * (one @ other) / (other @ other or 1)
    return bool(np.linalg.norm(rest) < 1e-7 * np.linalg.norm(one))


def _precision_times(factor: Latent, x: np.ndarray) -> np.ndarray:
    """``P Q P x`` along the last axis of ``x`` ``(column, ..., level)``, where ``P`` projects on the constraints."""
    field, groups = factor.field, factor.field.groups

    def centred(x: np.ndarray) -> np.ndarray:
        flat = x.reshape(-1, field.n)
        return (flat - flat @ groups.indicator.T / groups.sizes @ groups.indicator).reshape(x.shape)

    dependences = set() if field.alpha_shape else {"rho", "alpha", "d"} & set(factor.aliases)
    for name in dependences:
        priors = getattr(factor.parameters[-1], "priors", [None])
        values = np.array([prior if isinstance(prior, float) else np.nan for prior in priors])
        alpha = np.nan_to_num(1 / (1 + values) if name == "d" else values, nan=_SOME_DEPENDENCE)
        return centred(np.asarray(field.times(centred(x), alpha[:, None])))  # type: ignore[arg-type]
    return centred((centred(x).reshape(-1, field.n) @ field.structure).reshape(x.shape))


def check_distinct(model: Model, dataset: Dataset) -> None:
    """Refuse terms of which the data show only a sum, and tell of those that overlap in part.

    JAX must be in double precision.
    """
    footprints = [_Footprint(model, term) for term in model.terms]
    for footprint in footprints:
        if footprint.term.name != EFFECT and len(footprint.levels) < 2:
            raise InputError(
                f"{called(footprint.term, dataset)} has one level in the rows with a response, so it cannot be told "
                "apart from a fixed effect. Remove it, or check its columns."
            )
    free = [footprint for footprint in footprints if not footprint.scale_is_fixed]
    for one, other in combinations(free, 2):
        if one.is_like(other):
            _compare(one, other, dataset)
    for footprint in free:
        _compare_with_noise(footprint, model, dataset)
    _tell_absorbed([footprint.term for footprint in free], model, dataset)


def _compare(one: _Footprint, other: _Footprint, dataset: Dataset) -> None:
    pairs = product(*([footprint.fingerprint(part) for part in footprint.parts] for footprint in (one, other)))
    shared = sum(_proportional(first, second) for first, second in pairs)
    both = f"{called(one.term, dataset)} and {called(other.term, dataset)}"
    alike = one.term.structure.multivariate == other.term.structure.multivariate or len(dataset.outcomes) == 1
    if alike and len(one.parts) == len(other.parts) <= shared:
        raise InputError(
            f"{both} cannot be told apart: they give the rows the same covariance, so the data show only the sum of "
            "their variances. Remove one, or fix the scale of one at a number."
        )
    if shared:
        notice(
            f"Part of the covariance of {both} is the same, so only the priors divide that variance between them. "
            "Fitted values are sound. To read the scales, remove one of the two."
        )


def _compare_with_noise(footprint: _Footprint, model: Model, dataset: Dataset) -> None:
    """An outcome whose every row has a level to itself."""
    noise = next((vector.priors for vector in model.extra if vector.name == "noise"), [])
    outcomes = [
        dataset.outcomes[at]
        for at, prior in enumerate(noise)
        if not isinstance(prior, float) and footprint.has_levels_to_themselves(model.row_outcome == at)
    ]
    if outcomes and any(map(footprint.is_independent, footprint.parts)):
        notice(
            f"Each row of {first_few(outcomes)} has an independent value of its own in "
            f"{called(footprint.term, dataset)}, so only the priors tell that from the noise. Give known standard "
            "errors as sd, fix noise at a number, or use a structure without an independent part, such as icar."
        )


def _tell_absorbed(terms: list[Term], model: Model, dataset: Dataset) -> None:
    """A term whose field lies wholly in the span of the fixed effects and of other terms' flat directions."""
    rng, count = np.random.default_rng(0), len(model.rows)
    fixed = fixed_moves(model, np.array([not isinstance(prior, float) for prior in model.beta.priors], dtype=bool))
    blocks = [*(flat_moves(model, term) for term in model.terms if has_flat_directions(term)), fixed]
    of_all = Span(side_by_side(blocks, count))
    for term in terms:
        move, others = random_move(model, term, rng), [block for block in blocks if block.term is not term]

        def within(span: Span, move: np.ndarray = move) -> bool:
            return bool(np.linalg.norm(span.residual(move)) < 1e-7 * np.linalg.norm(move))

        if not (within(of_all) and within(Span(side_by_side(others, count)))):
            continue
        for block in list(others):
            fewer = [other for other in others if other is not block]
            others = fewer if within(Span(side_by_side(fewer, count))) else others
        names = [called(other.term, dataset) if other.term else "the fixed effects" for other in others]
        by_terms = any(other.term for other in others)
        mend = "Remove it, or let the other sum to zero." if by_terms else "Remove it, or those fixed effects."
        what = "The structured part" if term.structure.has_parts else "All"
        notice(
            f"{what} of {called(term, dataset)} is absorbed by {listed(names)}, which can take the same values. "
            f"So the data say next to nothing on its scale. {mend}"
        )
