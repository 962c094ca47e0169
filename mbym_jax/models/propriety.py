"""Refuse models whose posterior is improper. MCMC would return draws all the same."""

import numpy as np
from scipy import optimize, sparse

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.models.model import Model
from mbym_jax.models.priors.named import is_flat
from mbym_jax.models.separation import groups_without_cases


def check_proper(model: Model, dataset: Dataset) -> None:
    """The data must hold, on both sides, every direction in which the prior is flat."""
    if not model.one_effect:
        return
    rows, empty = dataset.informative, groups_without_cases(dataset, model.family)
    down, up = model.family.open_ends(dataset)
    flat_terms = np.array([is_flat(prior) for prior in model.beta.priors], dtype=bool)
    # In an orthonormal basis, columns that are merely alike, as powers of a year are, do not pass for collinear.
    design, triangle = np.linalg.qr(dataset.design[rows][:, flat_terms])
    directions = sparse.kron(sparse.eye_array(dataset.shape[0]), model.field.flat_directions, format="csr")
    moves = sparse.csr_array(
        sparse.hstack([sparse.csr_array(design * np.sqrt(len(design))), directions[dataset.cell[rows]]])
    )
    escape = _escape(moves, down, up) if moves.shape[1] else None
    if escape is not None:
        involved = abs(escape) > 1e-6 * abs(escape).max()
        steps = np.linalg.solve(triangle, (escape * involved)[: design.shape[1]]) * np.linalg.norm(triangle, axis=0)
        terms = np.asarray(dataset.terms, dtype=object)[flat_terms][abs(steps) > 1e-6 * abs(steps).max(initial=0)]
        cells = np.flatnonzero(directions @ (escape * involved)[design.shape[1] :])
        cause = _explain(terms, [dataset.graph.ids[at] for at in np.unique(cells % dataset.graph.n)])
        raise InputError(" ".join([cause, *empty]))

    # Under a flat prior on a scale, the marginal likelihood falls as that scale to the power of the number of
    # contrasts that the data hold. It takes two to make the posterior proper.
    scales = [name for name in model.flat_scales if name != "covariance"]
    held = dataset.cell[rows][~down & ~up]
    for at, outcome in enumerate(dataset.outcomes):
        areas = len(np.unique(held[held // dataset.graph.n == at]))
        if scales and areas - flat_terms.sum() - model.field.flat - model.field.groups.count < 1 + len(scales):
            raise InputError(
                f'the posterior may be improper: {scales[0]} has a flat prior, and only {areas} area(s) of "{outcome}" '
                f'carry information on it. Give it a proper prior, such as "pc(1, 0.01)". ' + " ".join(empty)
            )
    for sentence in empty:
        notice(sentence)


def _escape(moves: sparse.csr_array, down: np.ndarray, up: np.ndarray) -> np.ndarray | None:
    """A direction along which no row's likelihood goes to zero, given how each direction ``moves`` the rows."""
    bounded = moves[~(down & up)]
    values, vectors = np.linalg.eigh((bounded.T @ bounded).toarray())
    if values[0] <= 1e-13 * values[-1]:
        return vectors[:, 0]
    held = moves[~down & ~up]
    values, vectors = np.linalg.eigh((held.T @ held).toarray())
    free = vectors[:, values <= 1e-13 * values[-1]]
    if not free.size:
        return None
    # Among directions that leave the held rows still, look for one that moves the others only their open way.
    wrong_way = sparse.vstack([moves[down & ~up], -moves[up & ~down]]) @ free
    best = optimize.linprog(wrong_way.sum(axis=0), A_ub=wrong_way, b_ub=np.zeros(len(wrong_way)), bounds=(-1, 1))
    return free @ best.x if best.success and best.fun < -1e-6 else None


def _explain(terms: np.ndarray, areas: list[str]) -> str:
    start = "the posterior is improper: "
    if not areas:
        return (
            f"{start}the term {first_few(terms)} has a flat prior, and the data do not bound it (as when all its "
            'counts are 0). Give it a proper prior, such as "normal(0, 10)".'
        )
    if len(terms):
        return (
            f"{start}the level of the effect in area {first_few(areas)} is flat, and so is the term "
            f"{first_few(terms)}, and the data hold only their sum. Use sum_to_zero = true, or remove the term."
        )
    return (
        f"{start}the level of the effect in area {first_few(areas)} is flat, and no data bound it (counts there are "
        "missing or 0). Use scale = true, per_component = true and sum_to_zero = true."
    )
