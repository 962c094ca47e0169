"""Choropleth maps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps, colors
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from mbym_jax.errors import InputError, check_choice
from mbym_jax.graph import Graph
from mbym_jax.graph.islands import near_misses, plane_shapes
from mbym_jax.report.figures import BLUE, ORANGE, Picture, outcome_title, styled
from mbym_jax.results.result import Result

# ColorBrewer scales that are safe for colour-blind readers. Grey means no data.
DIVERGING, SEQUENTIAL, NO_DATA = "PuOr_r", "YlGnBu", "#8c8c8c"
EXCEEDANCE_BREAKS = [0, 0.05, 0.2, 0.8, 0.95, 1]


class Scale(NamedTuple):
    """A colour scale with its legend."""

    label: str
    colours: Any
    norm: colors.Normalize
    ticks: Sequence[float] | None = None


class Atlas:
    """A graph's shapes, simplified to what a page can show and ready to be drawn many times."""

    def __init__(self, graph: Graph) -> None:
        if graph.geometry is None:
            raise InputError("there are no polygons to draw. Use a map as the graph, or set geometry.")
        self.shapes = plane_shapes(graph)
        self._bounds = left, bottom, right, top = shapely.total_bounds(self.shapes)
        self.aspect = (top - bottom) / (right - left)
        simple = shapely.simplify(self.shapes, max(right - left, top - bottom) / 4000)
        self._paths = [_path(shape) for shape in simple]

    def draw(self, axis: Any, **style: Any) -> PathCollection:
        """Fill ``axis`` with the areas."""
        # On a dense map, borders would hide the colours.
        borders = (
            {"edgecolor": "#555555", "linewidth": 0.25}
            if len(self._paths) < 1000
            else {"edgecolor": "face", "linewidth": 0.1}
        )
        areas = PathCollection(self._paths)
        areas.set(**(borders | style))
        axis.add_collection(areas, autolim=False)
        left, bottom, right, top = self._bounds
        margin = (right - left) / 100
        axis.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect="equal")
        axis.set_axis_off()
        return areas

    def figure(self, panels: Sequence[tuple[str, np.ndarray]], scale: Scale, columns: int | None = None) -> Figure:
        """Titled maps that share one scale."""
        columns = columns or min(len(panels), 2 if self.aspect < 0.7 else 3)
        rows = -(-len(panels) // columns)
        width = min(11 / columns, 7, 5.5 / self.aspect)
        figure = Picture(
            figsize=(max(width * columns, 4.5), rows * (width * self.aspect + 0.35) + 0.75), layout="constrained"
        )
        colour_map = colormaps.get_cmap(scale.colours).with_extremes(bad=NO_DATA)
        axes = [figure.add_subplot(rows, columns, at + 1) for at in range(len(panels))]
        for axis, (title, values) in zip(axes, panels, strict=True):
            areas = self.draw(axis, array=np.ma.masked_invalid(values), cmap=colour_map, norm=scale.norm)
            axis.set_title(title)
        everything = np.concatenate([values for _, values in panels])
        beyond = int((everything < scale.norm.vmin).any()) + 2 * int((everything > scale.norm.vmax).any())
        bar = figure.colorbar(
            areas,
            ax=axes,
            location="bottom",
            shrink=min(4.5 / figure.get_figwidth(), 0.9),
            aspect=32,
            pad=0.02,
            extend=("neither", "min", "max", "both")[beyond],
            label=scale.label + " (grey: no data)" * bool(np.isnan(everything).any()),
        )
        if scale.ticks is not None:
            bar.set_ticks(scale.ticks, labels=[f"{tick:.3g}" for tick in scale.ticks])
            bar.minorticks_off()
        return figure


def _path(shape: shapely.Geometry) -> Path:
    """Holes stay empty only if they wind against their shell."""
    parts = [part for part in shapely.get_parts(shapely.get_parts(shape)) if isinstance(part, shapely.Polygon)]
    rings = shapely.get_rings([shapely.geometry.polygon.orient(part) for part in parts]) if parts else []
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def by_outcome(table: pd.DataFrame, column: str, prefix: str = "") -> list[tuple[str, np.ndarray]]:
    """One panel for each outcome of a table that has every cell, in order."""
    groups = table.groupby("outcome", sort=False)[column]
    return [(outcome_title(outcome) + f": {prefix}" * bool(prefix), own.to_numpy(float)) for outcome, own in groups]


def side_by_side(*series: list[tuple[str, np.ndarray]]) -> list[tuple[str, np.ndarray]]:
    """Panels in an order that gives each outcome a row."""
    return [panel for row in zip(*series, strict=True) for panel in row]


def centred_scale(label: str, values: np.ndarray, least: float = 1e-12) -> Scale:
    """A linear scale that is white at 0."""
    reach = max(float(np.nanquantile(abs(values), 0.995)), least)
    return Scale(label, DIVERGING, colors.Normalize(-reach, reach))


def _ratio_scale(label: str, risks: np.ndarray) -> Scale:
    """A log scale that is white at 1. It is set by the estimates, so wild raw ratios run off its ends."""
    needed = np.exp(np.quantile(abs(np.log(risks)), 0.995))
    reach = next((step for step in (1.1, 1.25, 1.5, 2, 3, 4, 6, 10) if step >= needed), needed)
    inner = float(f"{reach**0.5:.3g}" if reach < 1.5 else f"{reach**0.5:.2g}")
    ticks = [np.ceil(100 / reach - 1e-9) / 100, round(1 / inner, 2), 1, inner, reach]
    return Scale(f"{label} (log scale)", DIVERGING, colors.LogNorm(1 / reach, reach), ticks)


@styled
def risk_map(fit: Result, atlas: Atlas) -> Figure:
    """The posterior mean beside the raw ratio of observed to expected, on one scale for all outcomes."""
    table, family = fit.areas, fit.family
    reference = fit.grid.by_outcome(fit.reference)
    ratio = (table["observed"] / table["expected"].where(table["expected"] > 0) * reference).clip(lower=1e-12)
    raw = ratio.where(fit.grid.by_outcome(family.counts), table["observed"])
    if family.relative:
        scale = _ratio_scale("Relative risk", table["mean"].to_numpy())
    else:
        scale = Scale(
            family.quantity.capitalize(), SEQUENTIAL, colors.Normalize(table["mean"].min(), table["mean"].max())
        )
    shares = (family.exposures == "trials").all()
    raw_name = "observed / expected" if family.relative else "observed share" if shares else "observed"
    panels = side_by_side(
        by_outcome(table.assign(raw=raw), "raw", raw_name), by_outcome(table, "mean", "posterior mean")
    )
    return atlas.figure(panels, scale, columns=2)


@styled
def exceedance_map(fit: Result, atlas: Atlas) -> Figure:
    """The probability that each risk is above 1, in five classes."""
    classes = colors.ListedColormap(colormaps[DIVERGING]([0.08, 0.3, 0.5, 0.7, 0.88]))
    above = "1" if fit.family.relative else "the overall level"
    label = f"Probability that the {fit.family.quantity} is above {above}"
    scale = Scale(label, classes, colors.BoundaryNorm(EXCEEDANCE_BREAKS, 5, clip=True), EXCEEDANCE_BREAKS)
    return atlas.figure(by_outcome(fit.areas, "exceedance"), scale)


@styled
def uncertainty_map(fit: Result, atlas: Atlas) -> Figure:
    """How wide each 95% interval is: a ratio of its ends for risks, and a difference for means."""
    table, measured = fit.areas, not fit.family.counts.all()
    width = table["q975"] - table["q025"] if measured else table["q975"] / table["q025"]
    label = "Width of the 95% interval" if measured else "Upper 95% limit divided by the lower"
    scale = Scale(label, SEQUENTIAL, colors.Normalize(width.min(), width.quantile(0.995)))
    return atlas.figure(by_outcome(table.assign(width=width), "width"), scale)


@styled
def parts_map(parts: pd.DataFrame, atlas: Atlas) -> Figure:
    """The spatial and unstructured parts of the effect, on one scale."""
    names = ["spatial", "unstructured"]
    panels = side_by_side(*(by_outcome(parts, name, f"{name} part") for name in names))
    return atlas.figure(
        panels, centred_scale("Posterior mean, on the scale of the linear predictor", parts[names].to_numpy()), 2
    )


@styled
def map_of(fit: Result, kind: str, parts: Callable[[], pd.DataFrame]) -> Figure:
    """The maps that ``kind`` names. ``parts`` gives those of the effect."""
    drawers = {"risk": risk_map, "exceedance": exceedance_map, "uncertainty": uncertainty_map}
    check_choice("kind", kind, (*drawers, "parts"))
    atlas = Atlas(fit.dataset.graph)
    return parts_map(parts(), atlas) if kind == "parts" else drawers[kind](fit, atlas)


def graph_map(graph: Graph) -> Figure:
    """The links between neighbours over the map, with islands and near misses marked."""
    atlas = Atlas(graph)
    width = min(11, 9 / atlas.aspect)
    figure = Picture(figsize=(width, width * atlas.aspect + 0.8), layout="constrained")
    axis = figure.add_subplot(
        title=f"{graph.n:,} areas, {graph.n_edges:,} links, {len(graph.component_sizes):,} component(s)"
    )
    atlas.draw(axis, facecolor="#f2f2f2", edgecolor="#bbbbbb", linewidth=0.3)
    points = shapely.get_coordinates(shapely.point_on_surface(atlas.shapes))
    pairs = np.column_stack(graph.adjacency.nonzero())
    thickness = float(np.clip(12 / np.sqrt(graph.n), 0.2, 1))
    axis.add_collection(
        LineCollection(points[pairs[pairs[:, 0] < pairs[:, 1]]], colors=BLUE, linewidths=thickness, label="neighbours")
    )
    if graph.islands:
        axis.scatter(
            points[graph.is_island, 0],
            points[graph.is_island, 1],
            s=60,
            facecolor="none",
            edgecolor=ORANGE,
            linewidth=1.6,
            label="island",
            zorder=3,
        )
    if misses := near_misses(graph):
        ends = pd.Index(graph.ids).get_indexer([label for miss in misses for label in miss[:2]]).reshape(-1, 2)
        axis.add_collection(LineCollection(points[ends], colors=ORANGE, linewidths=1.8, label="near miss"))
    figure.legend(loc="outside lower center", ncols=3)
    return figure
