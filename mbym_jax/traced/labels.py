"""Name the axes of a user's sites: the areas of the map, periods, plates, and whatever the user names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mbym_jax.distributions.fields.field import Field, graph_of
from mbym_jax.errors import InputError, nearest, notice
from mbym_jax.graph import Graph
from mbym_jax.traced.call import ModelCall
from mbym_jax.traced.model import TracedModel
from mbym_jax.traced.roles import Found


class Labels:
    """The dimensions of each site, and their coordinates.

    Attributes
    ----------
    names
        Each site's variable. NetCDF allows no slash in a name, so that of a scope becomes a dot.
    graph
        The largest map, whose dimension is ``area``.
    """

    def __init__(
        self,
        model: TracedModel,
        call: ModelCall,
        dims: Mapping[str, Sequence[str]],
        coords: Mapping[str, Sequence[object]],
    ) -> None:
        found = model.user.found
        self.names = {name: name.replace("/", ".") for name in found}
        self.coords: dict[str, np.ndarray] = {}
        self.graph: Graph | None = None
        self._given_graphs = [graph for graph in (*call.args, *call.kwargs.values()) if isinstance(graph, Graph)]
        effects = {name: site for name, site in found.items() if site.effect is not None}
        by_size = sorted(effects, key=lambda name: -effects[name].effect.field.n)  # type: ignore[union-attr]
        of_effects = {name: self._axes_of_effect(effects[name]) for name in by_size}
        self._known = [dim for dim in self.coords if dim != "part"]
        if self.graph is not None and _reads_out_of_order(model, self.graph.n):
            self._known.remove("area")
            notice(
                "The model's rows are as many as the areas, and in another order. So only the effects themselves are "
                "labelled by area. Name the axes of other sites with dims=."
            )
        self.dims = {name: self._axes(name, site, of_effects.get(name, [])) for name, site in found.items()}
        self._take(dims, coords, found)

    def _axes_of_effect(self, site: Found) -> list[str | None]:
        """The last axes of one of this package's distributions, or of the field that ``NonCentred`` takes from it."""
        effect = site.effect
        assert effect is not None
        first = [self._dimension_of(effect.field, site.periods[0])]
        second = [self._dimension_of(effect.second_field, site.periods[1])] if effect.is_product else []
        if effect.is_split:
            return [None, *first, *second]
        axes = [*first, None, *second] if effect.multivariate else [*first, *second]
        if not effect.has_parts:
            return axes
        self.coords["part"] = np.array(["effect", "field"])
        return ["part", *axes]

    def _dimension_of(self, field: Field | None, periods: tuple[float, ...] | None) -> str | None:
        if periods is not None:
            return self._dimension("time", np.array(periods))
        if field is None:
            return None
        alike = [graph for graph in dict.fromkeys(self._given_graphs) if graph.n == field.n]
        if (graph := graph_of(field) or (alike[0] if len(alike) == 1 else None)) is None:
            return None
        self.graph = self.graph or graph
        return self._dimension("area", np.array(graph.ids, dtype=str))

    def _dimension(self, stem: str, labels: np.ndarray) -> str:
        """The first of ``time``, ``time2`` and so on that has these labels, or that is free."""
        name, count = stem, 1
        while not np.array_equal(self.coords.setdefault(name, labels), labels):
            count += 1
            name = f"{stem}{count}"
        return name

    def _axes(self, name: str, site: Found, last: Sequence[str | None]) -> tuple[str, ...]:
        axes = [None] * (len(site.shape) - len(last)) + list(last)
        for at, length in enumerate(site.shape):
            alike = [dim for dim in self._known if len(self.coords[dim]) == length]
            if axes[at] is None and len(alike) == 1 and alike[0] not in axes and site.shape.count(length) == 1:
                axes[at] = alike[0]
            if axes[at] is None and at in site.plates and site.plates[at] not in axes:
                axes[at] = self._dimension(site.plates[at].replace("/", "."), np.arange(length))
        return tuple(
            dim or self._dimension(f"{self.names[name]}_dim_{at}", np.arange(site.shape[at]))
            for at, dim in enumerate(axes)
        )

    def _take(
        self, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Sequence[Any]], found: Mapping[str, Found]
    ) -> None:
        """Put the user's own names in place of those that were found, and refuse any that clash."""
        self.coords |= {dim: np.array(labels) for dim, labels in coords.items()}
        self.coords = {
            dim: labels.astype(str) if labels.dtype == object else labels for dim, labels in self.coords.items()
        }
        for name, given in dims.items():
            if name not in found:
                raise InputError(f'dims names "{name}", which is no site of the model{nearest(name, found)}.')
            self.dims[name] = (given,) if isinstance(given, str) else tuple(given)
            if len(set(self.dims[name])) != len(found[name].shape) or len(self.dims[name]) != len(found[name].shape):
                raise InputError(
                    f'the site "{name}" has the shape {found[name].shape}. In dims, give each axis one name.'
                )
        for name, site in found.items():
            for dim, length in zip(self.dims[name], site.shape, strict=True):
                if len(self.coords.setdefault(dim, np.arange(length))) != length:
                    raise InputError(
                        f'the dimension "{dim}" has {len(self.coords[dim]):,} labels, and that axis of "{name}" '
                        f"has {length:,} values. Give coords a label for each."
                    )
        used = {dim for of_site in self.dims.values() for dim in of_site}
        if unused := [dim for dim in coords if dim not in used]:
            raise InputError(f'coords names "{unused[0]}", which no site has as a dimension. Name its axes with dims=.')
        for name in self.names:
            while self.names[name] in {*used, "chain", "draw"} or list(self.names.values()).count(self.names[name]) > 1:
                self.names[name] += "_"
            if self.names[name] != name.replace("/", "."):
                notice(f'The site "{name}" is "{self.names[name]}" in the results, where its own name is taken.')


def _reads_out_of_order(model: TracedModel, areas: int) -> bool:
    """Whether some observed site has a row for each area, and reads a field on the map in another order."""
    for term in model.terms:
        if term.field.n == areas and term.grid.across.is_one_each:
            is_reading = term.multipliers.usual[term.classes] != 0
            for block in np.unique(model.row_outcome):
                levels = term.grid.across.row[(model.row_outcome == block) & is_reading]
                if len(levels) == areas and (levels != np.arange(areas)).any():
                    return True
    return False
