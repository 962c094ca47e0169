"""Refuse models whose posterior is improper. MCMC would return draws all the same."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpyro import distributions as dist
from scipy import sparse

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.term_rows import EFFECT
from mbym_jax.errors import InputError, counted, first_few, notice
from mbym_jax.linalg.subspaces.span import Span
from mbym_jax.models.directions import (
    Moves,
    called,
    fixed_moves,
    flat_moves,
    has_flat_directions,
    listed,
    random_move,
    side_by_side,
    usual_free_loadings,
)
from mbym_jax.models.fixed_effects import WIDE_SD, Wide
from mbym_jax.models.model import Model
from mbym_jax.models.priors.named import is_flat, support_bounds
from mbym_jax.models.separation import groups_without_cases, one_way_direction
from mbym_jax.models.terms.term import Term

# A scale on which the data hold this many contrasts is taken to be held, whatever other scales are flat.
AMPLE = 8
Search = Callable[[sparse.csr_array], np.ndarray | None]


class Loose(NamedTuple):
    """A direction that nothing holds.

    Attributes
    ----------
    coefficients
        The names of the fixed effects that it moves.
    terms
        The terms that it moves, each with the change in its values ``(column, along, across)``.
    rows
        The rows of the table that it moves. Their likelihood does not fall to 0 along it.
    others
        The terms that it can do without, and that other such directions move.
    """

    coefficients: list[str]
    terms: dict[Term, np.ndarray]
    rows: np.ndarray
    others: list[Term]


def check_proper(model: Model, dataset: Dataset) -> None:
    """The data must hold, on both sides, every direction in which the prior is flat."""
    down, up = model.family.open_ends(dataset)
    empty = groups_without_cases(dataset, model.family)

    def unseen(moves: sparse.csr_array) -> np.ndarray | None:
        return Span(moves[~(down & up)]).dependence()

    def one_way(moves: sparse.csr_array) -> np.ndarray | None:
        return one_way_direction(moves, down, up)

    flat = np.array([is_flat(prior) for prior in model.beta.priors], dtype=bool)
    usual = [flat_moves(model, term) for term in model.terms if has_flat_directions(term)]
    for blocks, where in _at_each_loading(model, usual):
        for search in (unseen, one_way):
            if loose := _loose(model, dataset, flat, blocks, search):
                raise InputError(" ".join([f"the posterior is improper: {where}{_explain(loose, dataset)}", *empty]))
    if problem := _unheld_scale(model, dataset, [fixed_moves(model, flat), *usual], ~down & ~up):
        raise InputError(" ".join([f"the posterior may be improper: {problem}", *empty]))

    wide = flat | np.array([_is_wide(prior) for prior in model.beta.priors], dtype=bool)
    if usual and (wide > flat).any() and (loose := _loose(model, dataset, wide, usual, unseen)) and loose.terms:
        notice(
            f"The data hold only the sum of {_sharers(loose, dataset)}, which a wide prior alone tells apart. Fitted "
            f"values are sound, but those parts mean little and the chains may be slow. {_mend(loose)}"
        )
    for sentence in empty:
        notice(sentence)


def _is_wide(prior: Any) -> bool:
    return isinstance(prior, Wide) or (type(prior) is dist.Normal and float(prior.scale) >= WIDE_SD)


def _at_each_loading(model: Model, usual: list[Moves]) -> Iterator[tuple[list[Moves], str]]:
    """The terms' flat moves at the usual loadings, and with one free loading at a time changed.

    At 0 or 1 a direction can come loose, and the posterior then has a pole that cannot be integrated. A negative
    loading can open a way that counts of 0 had closed.
    """
    yield usual, ""
    for place, (term, _) in enumerate(usual):
        if term is None or term.loadings is None:
            continue
        for at, prior in enumerate(term.loadings.free.priors):
            low, high = (0, 0) if isinstance(prior, float) else support_bounds(prior)
            for value in (end for end in (0.0, 1.0, -np.pi / 4) if low < end < high):
                free = usual_free_loadings(term)
                free[at] = value
                loadings = term.projection.rule.loadings(free)
                state = "is negative" if value < 0 else f"nears {value:g}"
                has_its_own = term.projection.rule.sharing == "free"
                whose = f' of "{term.loadings.levels.names[at + 1]}"' if has_its_own else ""
                where = f"where the loading{whose} {state}, "
                yield [*usual[:place], flat_moves(model, term, loadings), *usual[place + 1 :]], where


def _loose(model: Model, dataset: Dataset, chosen: np.ndarray, blocks: list[Moves], search: Search) -> Loose | None:
    """What ``search`` finds among the ``chosen`` coefficients and the ``blocks``, using as few of them as it can."""
    fixed = fixed_moves(model, chosen)
    kept = [fixed, *blocks]
    if (found := search(side_by_side(kept, len(model.rows)))) is None:
        return None
    involved = [block.term for block, weights in _by_block(kept, found) if block.term and weights.any()]
    for block in [*reversed(blocks), fixed]:
        fewer = [other for other in kept if other is not block]
        if (still := search(side_by_side(fewer, len(model.rows)))) is not None:
            kept, found = fewer, still

    coefficients, terms = [], {}
    for (term, moves), weights in _by_block(kept, found):
        if term is None:
            design = model.design[:, chosen]
            steps = abs(np.linalg.lstsq(design / np.linalg.norm(design, axis=0), moves @ weights)[0])
            coefficients = list(np.array(dataset.terms)[chosen][steps > 1e-6 * steps.max(initial=0)])
        else:
            terms[term] = (term.flat_directions() @ weights).reshape(term.shape)
    moves = side_by_side(kept, len(model.rows))
    moved = abs(moves @ found) > 1e-4 * (abs(moves) @ abs(found)).max(initial=0)
    return Loose(coefficients, terms, model.rows[moved], [term for term in involved if term not in terms])


def _by_block(blocks: list[Moves], weights: np.ndarray) -> Iterator[tuple[Moves, np.ndarray]]:
    return zip(blocks, np.split(weights, np.cumsum([block.matrix.shape[1] for block in blocks])), strict=False)


def _explain(loose: Loose, dataset: Dataset) -> str:
    if not loose.terms:
        return (
            f"the term {first_few(loose.coefficients)} has a flat prior, and the data do not bound it (as when all its "
            'counts are 0). Give it a proper prior, such as "normal(0, 10)".'
        )
    if not loose.coefficients and len(loose.terms) == 1:
        fault = "has a flat level or trend that no data bound (responses there are missing, too few or 0)"
    elif len(loose.rows):
        areas = first_few(dataset.graph.ids[at] for at in np.unique(dataset.area[loose.rows]))
        fault = f"share a flat direction that moves only rows in area {areas}, whose counts (as of 0) do not bound it"
    else:
        fault = "share a direction that is flat in each, and the data hold only their sum"
    others = [called(term, dataset) for term in loose.others]
    also = f" Such a direction also runs through {listed(others)}." if others else ""
    return f"{_sharers(loose, dataset)} {fault}. {_mend(loose)}{also}"


def _sharers(loose: Loose, dataset: Dataset) -> str:
    names = [called(term, dataset) + _where(term, change) for term, change in loose.terms.items()]
    if loose.coefficients:
        names.append(f"the fixed effect {first_few(loose.coefficients)}")
    return listed(names)


def _where(term: Term, change: np.ndarray) -> str:
    """The levels that move, along each axis on which some stay still and no flat direction runs."""
    moved, places = abs(change) > 1e-6 * abs(change).max(), []
    ordered = [
        False,
        *(factor is not None and factor.on in ("order", "spline") for factor in (term.second, term.structure)),
    ]
    for axis, levels in enumerate(term.grid):
        is_moved = moved.any(axis=tuple({0, 1, 2} - {axis}))
        if levels is not None and not is_moved.all() and not ordered[axis]:
            indices = zip(*np.unravel_index(np.flatnonzero(is_moved), levels.shape), strict=True)
            names = (
                ", ".join(labels[at] for labels, at in zip(levels.labels.values(), index, strict=True))
                for index in indices
            )
            places.append(f" in {', '.join(levels.labels)} {first_few(names)}")
    return "".join(places)


def _mend(loose: Loose) -> str:
    """The options that would remove flat directions."""
    mends = []
    for term in loose.terms:
        options: dict[str, bool] = {}
        for factor in (part for part in (term.structure, term.second) if part is not None and part.field.flat):
            keys = ("scale", "per_component", "sum_to_zero") if factor.on == "map" else ("sum_to_zero",)
            options |= {key: True for key in keys if factor.options.get(key) is False}
            options |= {"free_trend": False} if factor.options.get("free_trend") else {}
        if not options and any(factor and factor.has_own_scale for factor in (term.structure, term.second)):
            mends.append(f'give the structure of "{term.name}" constraints that remove its null space')
        elif not options:
            mends.append("add a small number to the diagonal of C")
        elif term.name == EFFECT:
            mends.append(f"set {listed(f'{key} = true' for key in options)}")
        else:
            mends.append(f'set {listed(f"{key}={value}" for key, value in options.items())} in "{term.name}"')
    if loose.coefficients:
        mends.append(f"remove {first_few(loose.coefficients)} or give it a narrower prior")
    return f"To mend it, {', or '.join(dict.fromkeys(mends))}."


def _unheld_scale(model: Model, dataset: Dataset, flat: list[Moves], held: np.ndarray) -> str | None:
    """A scale with a flat prior on which the data say too little.

    As some scales grow, the marginal likelihood falls as their size to the power of the number of contrasts that they
    reach. To be integrable it takes one more contrast than there are scales. Contrasts are counted as the rank of
    random moves of the ``held`` rows, less what the ``flat`` directions can do.
    """
    rng, scales = np.random.default_rng(0), []
    for term in model.terms:
        if term.key("loading") in term.flat_scales:
            return (
                f"the loadings of {called(term, dataset)} have a flat prior, and can grow without end as the field "
                'shrinks. Give them a proper prior, such as "normal(1, 1)".'
            )
        names = [name for name in term.flat_scales if name != term.key("covariance")]
        for at in range(term.shape[0]) if names else ():
            place = f' for "{term.grid.column.names[at]}"' if term.grid.column else ""
            scales.append((names, place, [random_move(model, term, rng, at)[held] for _ in range(AMPLE)]))
    for vector in model.extra:
        for at in (at for at, prior in enumerate(vector.priors) if is_flat(prior)):
            moves = rng.normal(size=(AMPLE, held.sum())) * (model.row_outcome[held] == at)
            scales.append(([vector.name], f' for "{dataset.outcomes[at]}"', list(moves)))
    if not scales:
        return None

    span = Span(side_by_side(flat, len(held))[held])
    contrasts = [
        np.array([span.residual(move) / (np.linalg.norm(move) or 1) for move in moves]) for *_, moves in scales
    ]

    def count(chosen: tuple[int, ...]) -> int:
        return int(np.linalg.matrix_rank(np.concatenate([contrasts[at] for at in chosen]), 1e-7)) if held.any() else 0

    scarce = [at for at in range(len(scales)) if count((at,)) < AMPLE]
    together = [tuple(scarce)] if scarce else []
    for chosen in [*combinations(scarce, 1), *combinations(scarce, 2), *together]:
        names = [name + scales[at][1] for at in chosen for name in scales[at][0]]
        if count(chosen) <= len(names):
            has, it = ("has a flat prior", "it") if len(names) == 1 else ("have flat priors", "them")
            return (
                f"{listed(names)} {has}, and the data hold only {counted(count(chosen), 'contrast')} on {it}. "
                f'Give {it} a proper prior, such as "pc(1, 0.01)".'
            )
    return None
