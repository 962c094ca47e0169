"""Write the table and the formula of a translation."""

import numpy as np
from scipy import sparse

from mbym_jax.graph import Graph
from mbym_jax.inla.translate.factors import PlannedFactor
from mbym_jax.inla.translate.multivariate import Multivariate
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.source.rows import InlaRows, TableColumns, plain_name
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.translation import NOISE, Keyword
from mbym_jax.models.terms import LATENTS, STRUCTURES
from mbym_jax.models.terms.term import EFFECT

INTERCEPT = "(Intercept)"


class Assembly:
    """The keywords of a fit. A lone effect on the areas is its ``latent``.

    Attributes
    ----------
    fixed
        Our label for each of R-INLA's fixed effects.
    names
        Our name for each plan's term.
    """

    def __init__(
        self,
        rows: InlaRows,
        fixed: dict[str, tuple[np.ndarray, str]],
        plans: list[TermPlan],
        multivariate: Multivariate | None,
        spare: Graph | None,
    ) -> None:
        self._columns, self._objects = TableColumns(), dict[str, Graph | sparse.csr_array]()
        self._texts: dict[str, np.ndarray] = {}
        response = self._columns.add(rows.name, rows.response)
        self.keywords: dict[str, Keyword] = rows.keywords(self._columns) | {"totals": "keep"}
        self._graph, self._area = self._map(plans, multivariate, len(rows.response), spare)
        self.keywords |= {"graph": self._graph, "area": self._columns.add("area", self._area + 1.0)}
        self.fixed: dict[str, str] = {}
        self.names: list[str] = []
        parts = self._fixed_effects(fixed)
        offset = rows.offset + sum(plan.reach @ plan.anchor for plan in plans if plan.anchor is not None)
        if offset.any():
            parts.append(f"offset({self._columns.add('log_offset', offset)})")
        if multivariate is not None:
            if len(rows.families) > 1:
                raise unsupported(f"several likelihoods beside the multivariate {multivariate.source}")
            outcome = self._columns.add("outcome", multivariate.source.node // self._graph.n + 1.0)
            self.keywords |= {**multivariate.keywords, "outcome": outcome}
        if rows.noise:
            column = self._columns.add("row_number", np.arange(len(rows.response)) + 1.0)
            parts.append(f"iid({column}, name='{NOISE}')")
            self.keywords.setdefault("priors", {})[NOISE] = {"sigma": rows.noise}
        has_one_term = multivariate is None and not rows.noise and len(plans) == len(rows.families) == 1
        if has_one_term and self._is_latent(plans[0]):
            (factor,) = plans[0].factors
            self.keywords |= {"latent": factor.structure, **factor.options, **self._priors(plans[0])}
            self.keywords |= {} if factor.matrix is None else {"C": factor.matrix}
            self.names.append(EFFECT)
        else:
            parts += [self._term(plan) for plan in plans]
            self.keywords.setdefault("latent", "none")
        table = self._columns.frame().assign(**self._texts)
        self.keywords |= {"formula": f"{response} ~ {' + '.join(parts)}", "table": table}
        self.keywords |= {"objects": self._objects} if self._objects else {}

    @staticmethod
    def _map(
        plans: list[TermPlan], multivariate: Multivariate | None, count: int, spare: Graph | None
    ) -> tuple[Graph, np.ndarray]:
        """The areas are those of the first graph, or else of the first matrix. Without either, each row is one."""
        if multivariate is not None:
            return multivariate.graph, multivariate.source.node % multivariate.graph.n
        pairs = [(plan, factor) for plan in plans for factor in plan.factors if not sparse.issparse(factor.row)]
        on_maps = [(plan, factor) for plan, factor in pairs if factor.graph is not None]
        chosen = [pair for pair in on_maps if pair[1].graph is on_maps[0][1].graph]
        chosen = chosen or [pair for pair in pairs if pair[1].matrix is not None][:1]
        if not chosen:
            return Graph(sparse.csr_array((count, count))), np.arange(count)
        area, size = np.zeros(count, dtype=int), chosen[0][1].size
        for plan, factor in reversed(chosen):
            area = np.where(plan.slope != 0, factor.row, area)
        unlinked = spare if spare is not None and spare.n == size else Graph(sparse.csr_array((size, size)))
        return chosen[0][1].graph or unlinked, area

    def _fixed_effects(self, fixed: dict[str, tuple[np.ndarray, str]]) -> list[str]:
        parts, priors = ["0"], {}
        for name, (values, prior) in fixed.items():
            if name == INTERCEPT and (values == 1).all():
                parts[0], self.fixed[name], self.keywords["intercept"] = "1", "Intercept", prior
            else:
                self.fixed[name] = label = self._columns.add(name, values, shared=False)
                priors[label] = prior
        self.keywords |= {"fixed": priors} if priors else {}
        return [*parts, *priors]

    def _is_latent(self, plan: TermPlan) -> bool:
        factor = plan.factors[0]
        on_areas = factor.graph is not None or factor.structure == "generic2"
        alone = len(plan.factors) == 1 and not plan.options and not plan.copies and plan.loading is None
        is_plain = factor.constraints is None and not factor.sources and "normalised" not in factor.options
        has_column = (plan.slope == 1).all() and not sparse.issparse(factor.row)
        return bool(alone and is_plain and has_column and on_areas and factor.structure in LATENTS)

    @staticmethod
    def _priors(plan: TermPlan) -> dict[str, Keyword]:
        priors: dict[str, Keyword] = {one.name: one.prior() for one in plan.parameters if one.has_own_prior}
        for factor in plan.factors:
            priors |= factor.priors
        if loadings := [loading.prior() for _, loading in plan.copies if loading.is_free]:
            priors["loading"] = loadings if len(loadings) > 1 else loadings[0]
        return priors

    def _term(self, plan: TermPlan) -> str:
        name = base = f"f_{plain_name(plan.source.name)}"
        while name in self.names:
            name = f"{base}_{len(self.names)}" if name == base else f"{name}x"
        self.names.append(name)
        self.keywords.setdefault("priors", {})[name] = self._priors(plan)
        shared, used, parts = self._shared(plan, name), list[str](), []
        if (plan.slope != 1).any():
            parts.append(self._columns.add(f"{plan.source.name}_slope", plan.slope))
        for factor in plan.factors:
            column, arguments = self._levels(factor, plan.slope != 0, used)
            arguments |= {key: repr(value) for key, value in factor.options.items()}
            arguments |= shared if factor is plan.factors[0] else {}
            texts = [f"{key}={value}" for key, value in arguments.items()]
            parts.append(f"{factor.structure}({', '.join([column, *texts])})")
            used.append(column)
        return ":".join(parts)

    def _shared(self, plan: TermPlan, name: str) -> dict[str, str]:
        """Write the arguments of the term as a whole."""
        shared = {"name": repr(name), **{key: str(value) for key, value in plan.options.items()}}
        if plan.loading is None:
            return shared
        is_text = plan.loading.dtype != float
        numbers = np.full(len(plan.loading), np.nan) if is_text else plan.loading
        shared["loading"] = self._columns.add(f"{plan.source.name}_copy", numbers, shared=not is_text)
        if is_text:
            self._texts[shared["loading"]] = plan.loading
        return shared | {key: repr(value) for key, value in plan.of_loading.items()}

    def _levels(self, factor: PlannedFactor, reads: np.ndarray, used: list[str]) -> tuple[str, dict[str, str]]:
        """Return what a factor's levels go by, and the arguments that name its map and its matrices."""
        arguments, area, level = {}, self.keywords["area"], factor.row
        if factor.matrix is not None:
            arguments["C"] = self._object("matrix", factor.matrix)
        if factor.given is not None:
            arguments["structure"] = self._object("model", factor.given)
        if factor.constraints is not None:
            arguments["constraints"] = self._object("constraints", factor.constraints)
        arguments |= {key: self._object("matrix", matrix) for key, matrix in factor.sources.items()}
        is_walk = STRUCTURES[factor.structure].on == "order"
        if isinstance(level, np.ndarray):
            is_areas = factor.size == self._graph.n and area not in used and (level == self._area)[reads].all()
            takes_areas = factor.graph is self._graph or (factor.graph is None and len(np.unique(level)) == factor.size)
            if is_areas and takes_areas and not is_walk:
                return area, arguments
        if factor.graph is not None:
            arguments["graph"] = self._object("graph", factor.graph)
        if not isinstance(level, np.ndarray):
            # No column has a name that ends in "_".
            return f"{plain_name(factor.label)}_", arguments | {"A": self._object("weights", level)}
        if is_walk:
            self.keywords["time_format"] = "number"
        values = level + 1.0 if factor.values is None else factor.values[level]
        column = self._columns.add(factor.label, values)
        return self._columns.add(factor.label, values, shared=False) if column in [area, *used] else column, arguments

    def _object(self, kind: str, value: Graph | sparse.csr_array) -> str:
        name = next(
            (name for name, known in self._objects.items() if known is value), f"{kind}{len(self._objects) + 1}"
        )
        self._objects[name] = value
        return name
