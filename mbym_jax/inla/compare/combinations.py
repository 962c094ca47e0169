"""R-INLA's linear combinations, worked out again from the draws."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.errors import first_few
from mbym_jax.inla.compare.levels import draws_of_levels, paired_effects
from mbym_jax.inla.compare.risks import measured
from mbym_jax.inla.read.saved_fit import Combinations, NodeWeights
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.results.result import Result

COMBINATIONS = "linear combinations"
# Effects are stored in single precision. A sum that varies by under this share of its parts' size is a constant.
HELD = 1e-6


class _Section(NamedTuple):
    """The ``nodes`` of one name that have a counterpart, and their ``draws`` ``(node, chain, draw)`` by place."""

    nodes: pd.Index
    draws: Callable[[np.ndarray], np.ndarray]


def _joined(first: _Section, second: _Section) -> _Section:
    """Join the two halves of a ``besag2``, which are of one size."""

    def draws(at: np.ndarray) -> np.ndarray:
        half, within = np.divmod(at, len(first.nodes))
        return np.where(half[:, None, None], second.draws(within), first.draws(within))

    return _Section(first.nodes.append(second.nodes), draws)


def _sections(fit: Result, translation: Translation, rows_name: str) -> dict[str, _Section]:
    """R-INLA adds the offset to its summaries of the predictor, and never to a combination."""
    stated = np.nan_to_num(translation.saved.offset).ravel()
    offset = np.broadcast_to(stated if stated.size else 0.0, len(fit.dataset.area))
    found = {rows_name: _Section(pd.RangeIndex(len(offset)), lambda at: fit.row_predictor(at) - offset[at, None, None])}

    def coefficient(label: str) -> _Section:
        return _Section(pd.RangeIndex(1), lambda at: fit.posterior["beta"].sel(term=label).values[None][at])

    for effect in paired_effects(fit, translation):
        section = _Section(pd.Index(effect.rows), draws_of_levels(fit, effect))
        found[effect.name] = _joined(found[effect.name], section) if effect.power < 0 else section
    return found | {name: coefficient(label) for name, label in translation.fixed.items() if label in fit.dataset.terms}


class Combined:
    """The combinations of a saved fit beside the draws.

    Attributes
    ----------
    tables
        Their rows of the comparison's table, if any can be compared.
    skipped
        For each that cannot, by its name, the reason.
    """

    def __init__(self, fit: Result, translation: Translation) -> None:
        self._fit, self._saved = fit, translation.saved.combinations or Combinations()
        self._sections = _sections(fit, translation, self._saved.rows_name)
        self._names = [] if self._saved.summary is None else list(self._saved.summary.index)
        reasons = [self._without_counterpart(weights) for weights in self._saved.weights]
        self.skipped = {name: reason for name, reason in zip(self._names, reasons, strict=True) if reason}
        chosen = np.flatnonzero([not reason for reason in reasons])
        self.tables = [table for table in [self._table(chosen)] if len(table)] if len(chosen) else []

    def _without_counterpart(self, weights: tuple[NodeWeights, ...]) -> str:
        for name, nodes, _ in weights:
            if name not in self._sections:
                return f'"{name}" has no counterpart here'
            if not np.isin(nodes, self._sections[name].nodes).all():
                return f'some nodes of "{name}" have no counterpart here, as with the spatial half of a BYM'
        return ""

    def _table(self, chosen: np.ndarray) -> pd.DataFrame:
        saved, sizes = self._saved, np.zeros(len(self._names))
        assert saved.summary is not None

        def draws(block: np.ndarray) -> np.ndarray:
            total, sizes[block] = self._sums([saved.weights[at] for at in block])
            return total

        table = measured(self._fit, chosen, draws, saved.summary, saved.densities)
        table = table.assign(
            group=COMBINATIONS, kind="combination", quantity=[_label(self._names[at]) for at in chosen]
        )
        held = table["mcmc_sd"].to_numpy() <= HELD * sizes[chosen]
        self.skipped |= {self._names[at]: "the model holds such a sum constant" for at in chosen[held]}
        return table[~held]

    def _sums(self, combinations: list[tuple[NodeWeights, ...]]) -> tuple[np.ndarray, np.ndarray]:
        """Return their draws ``(combination, chain, draw)``, and the typical sum of the sizes of each one's parts."""
        count, shape = len(combinations), self._fit.sample_shape
        total, sizes = np.zeros((count, shape.chains * shape.draws)), np.zeros(count)
        for name in dict.fromkeys(entry.name for entries in combinations for entry in entries):
            section = self._sections[name]
            matrix = _matrix(combinations, name, section.nodes)
            for places in self._fit.blocks(np.flatnonzero(np.diff(matrix.indptr))):
                draws = section.draws(places).reshape(len(places), -1)
                total += matrix[:, places] @ draws
                sizes += abs(matrix[:, places]) @ abs(draws).mean(axis=1)
        return total.reshape(count, *shape), sizes

    def within(self, terms: Collection[str]) -> list[str]:
        """Return the quantities that read nothing but these ``f()``."""
        pairs = zip(self._names, self._saved.weights, strict=True)
        return [_label(name) for name, weights in pairs if all(entry.name in terms for entry in weights)]

    def notes(self) -> list[str]:
        """Say which were not compared, and why."""
        if self._saved.fault:
            return [f"The linear combinations were not compared: {self._saved.fault}"]
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.skipped.items():
            by_reason.setdefault(reason, []).append(name)
        return [f"Not compared, since {reason}: lincomb {first_few(names)}." for reason, names in by_reason.items()]


def _label(name: str) -> str:
    return f"lincomb[{name}]"


def _matrix(combinations: list[tuple[NodeWeights, ...]], name: str, nodes: pd.Index) -> sparse.csc_array:
    """Return the weights ``(combination, node)`` on the ``nodes`` of one name."""
    entries = [(at, entry) for at, of_one in enumerate(combinations) for entry in of_one if entry.name == name]
    rows = np.concatenate([np.full(len(entry.nodes), at) for at, entry in entries])
    columns = nodes.get_indexer(pd.Index(np.concatenate([entry.nodes for _, entry in entries])))
    weights = np.concatenate([entry.weights for _, entry in entries])
    return sparse.csc_array((weights, (rows, columns)), shape=(len(combinations), len(nodes)))
