"""One of our structures, on some levels of an ``f()``'s nodes."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from mbym_jax.distributions import RW1, RW2, Generic0
from mbym_jax.distributions.fields.closed_form import independent_levels
from mbym_jax.distributions.fields.constrained import with_constraints
from mbym_jax.distributions.fields.field import Field, intrinsic_field
from mbym_jax.distributions.weighted.structure import Structure
from mbym_jax.graph import Graph
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.translation import Keyword


@dataclass
class PlannedFactor:
    """A structure with the arguments that a formula gives it.

    Attributes
    ----------
    options
        Those that differ from their defaults.
    values
        The places of a walk's levels.
    level : (node,)
        The level of each of R-INLA's nodes.
    row : (row,) or sparse (row, level)
        Each row's level, or else its weights on all of them.
    sources
        Its other matrices, by the names of their arguments.
    priors
        Those that are not of one of its ``parameters`` alone.
    usual
        For a structure of several matrices, their sum at some weights, if that can be singular.
    """

    structure: str
    size: int
    options: dict[str, Keyword] = field(default_factory=dict)
    graph: Graph | None = None
    matrix: sparse.csr_array | None = None
    values: np.ndarray | None = None
    constraints: sparse.csr_array | None = None
    parameters: list[InlaParameter] = field(default_factory=list)
    label: str = ""
    level: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    row: np.ndarray | sparse.csr_array = field(default_factory=lambda: np.zeros(0, dtype=int))
    sources: dict[str, sparse.csr_array] = field(default_factory=dict)
    priors: dict[str, Keyword] = field(default_factory=dict)
    usual: sparse.csr_array | None = None
    given: Structure | None = None

    @property
    def is_plain(self) -> bool:
        """Tell whether its levels are independent, so that those which no row has can be left out."""
        return self.structure == "iid" and not self.options.get("sum_to_zero") and not self.sources

    @property
    def fixed_field(self) -> Field | None:
        """Return its precision and constraints, unless they have a parameter. A BYM gives its spatial part's."""
        options = self.options
        if self.given is not None:
            return self.given.field
        if self.structure in ("icar", "bym", "bym2") and self.graph is not None:
            keys = ("scale", "per_component", "sum_to_zero")
            field = intrinsic_field(self.graph, *(options.get(key, True) for key in keys))
            return with_constraints(field, self.constraints)
        if self.structure in ("rw1", "rw2"):
            walk = RW1 if self.structure == "rw1" else RW2
            return walk(self.size if self.values is None else self.values, **options).field
        if self.structure == "iid":
            return independent_levels(self.size, options.get("sum_to_zero", False))
        if self.structure == "generic0":
            return Generic0(self.matrix, constraints=self.constraints, **options).field
        return None if self.usual is None else Generic0(self.usual, constraints=self.sums).field

    @property
    def sums(self) -> sparse.csr_array | None:
        """Return its ``constraints``, with the sum of all its levels if that is 0."""
        rows = [] if self.constraints is None else [self.constraints]
        if self.options.get("sum_to_zero"):
            rows.append(sparse.csr_array(np.ones((1, self.size))))
        return sparse.csr_array(sparse.vstack(rows)) if rows else None

    @property
    def rank(self) -> int:
        """Count the directions that its constraints allow and its precision penalises."""
        if (fixed := self.fixed_field) is not None:
            return fixed.rank
        return self.size if self.sums is None else self.size - int(np.linalg.matrix_rank(self.sums.toarray()))


def intrinsic_options(scale: bool, sum_to_zero: bool, **more: bool) -> dict[str, Keyword]:
    """List the options of an intrinsic structure that differ from their defaults."""
    defaults = {"scale": True, "sum_to_zero": True, "per_component": True, "cyclic": False, "free_trend": True}
    given = {"scale": scale, "sum_to_zero": sum_to_zero, **more}
    return {key: value for key, value in given.items() if value != defaults[key]}


def proper_options(sum_to_zero: bool) -> dict[str, Keyword]:
    """List the same for a structure that has no constraint unless it is asked for."""
    return {"sum_to_zero": True} if sum_to_zero else {}
