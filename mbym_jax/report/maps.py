"""Choropleth maps."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from mbym_jax.data.term_rows import EFFECT
from mbym_jax.errors import InputError, check_choice, counted, nearest
from mbym_jax.graph import Graph
from mbym_jax.graph.graph import as_label
from mbym_jax.graph.islands import near_misses, plane_shapes
from mbym_jax.report.figures import BLUE, ORANGE, Picture, evenly, level_title, outcome_title, styled
from mbym_jax.results.derived.parts import name_with_parts
from mbym_jax.results.result import Result

# ColorBrewer scales that are safe for colour-blind readers. Grey means no data.
DIVERGING, SEQUENTIAL, NO_DATA = "PuOr_r", "YlGnBu", "#8c8c8c"
EXCEEDANCE_BREAKS = [0, 0.05, 0.2, 0.8, 0.95, 1]
LINEAR_SCALE = "Posterior mean, on the scale of the linear predictor"
LOG_SCALE = " (log scale)"
# A figure has about this many maps at most, unless their periods were asked for by name.
MAX_MAPS = 56


class ColourScale(NamedTuple):
    """A colour scale with its legend."""

    label: str
    colours: str | colors.Colormap
    norm: colors.Normalize
    ticks: Sequence[float] | None = None


class Atlas:
    """A graph's shapes, simplified to what a page can show and ready to be drawn many times."""

    def __init__(self, graph: Graph) -> None:
        if graph.geometry is None:
            raise InputError("there are no polygons to draw. Use a map as the graph, or set geometry.")
        self.shapes = plane_shapes(graph)
        self.bounds = left, bottom, right, top = shapely.total_bounds(self.shapes)
        self.aspect = (top - bottom) / (right - left)
        simple = shapely.simplify(self.shapes, max(right - left, top - bottom) / 4000)
        self.paths = [_path(shape) for shape in simple]

    def draw(self, axis: Axes, **style: Any) -> PathCollection:
        """Fill ``axis`` with the areas."""
        # On a dense map, borders would hide the colours.
        borders = (
            {"edgecolor": "#555555", "linewidth": 0.25}
            if len(self.paths) < 1000
            else {"edgecolor": "face", "linewidth": 0.1}
        )
        areas = PathCollection(self.paths)
        areas.set(**(borders | style))
        axis.add_collection(areas, autolim=False)
        left, bottom, right, top = self.bounds
        margin = (right - left) / 100
        axis.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect="equal")
        axis.set_axis_off()
        return areas

    def figure(
        self, panels: Sequence[tuple[str, np.ndarray]], scale: ColourScale, columns: int | None = None
    ) -> Figure:
        """Titled maps that share one scale."""
        # Many maps go in more columns, so that the figure is about as high as it is wide.
        usual = max(2 if self.aspect < 0.7 else 3, round((len(panels) * self.aspect) ** 0.5))
        columns = columns or min(len(panels), usual)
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
        shrink = min(4.5 / figure.get_figwidth(), 0.9)
        colour_bar(figure, areas, everything, scale, ax=axes, shrink=shrink, aspect=32, pad=0.02)
        return figure


def colour_bar(figure: Figure, drawn: ScalarMappable, values: np.ndarray, scale: ColourScale, **place: Any) -> None:
    """The legend of ``scale``, which says so if ``values`` run off its ends or are missing."""
    beyond = int((values < scale.norm.vmin).any()) + 2 * int((values > scale.norm.vmax).any())
    label = f"{scale.label} (grey: no data)" if np.isnan(values).any() else scale.label
    bar = figure.colorbar(
        drawn,
        location="bottom",
        extend=("neither", "min", "max", "both")[beyond],
        label=label,
        **place,
    )
    if scale.ticks is not None:
        bar.set_ticks(scale.ticks, labels=[f"{tick:.3g}" for tick in scale.ticks])
        bar.minorticks_off()


def _path(shape: shapely.Geometry) -> Path:
    """Holes stay empty only if they wind against their shell."""
    parts = [part for part in shapely.get_parts(shapely.get_parts(shape)) if isinstance(part, shapely.Polygon)]
    rings = shapely.get_rings([shapely.geometry.polygon.orient(part) for part in parts]) if parts else []
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def by_outcome(table: pd.DataFrame, column: str) -> list[tuple[str, np.ndarray]]:
    """One panel for each outcome of a table that has every area of each, in order."""
    return [
        (outcome_title(name), values.to_numpy(float)) for name, values in table.groupby("outcome", sort=False)[column]
    ]


def side_by_side(*series: list[tuple[str, np.ndarray]]) -> list[tuple[str, np.ndarray]]:
    """Panels in an order that gives each outcome a row."""
    return [panel for row in zip(*series, strict=True) for panel in row]


def centred_scale(label: str, values: np.ndarray, least: float = 1e-12) -> ColourScale:
    """A linear scale that is white at 0."""
    reach = max(float(np.nanquantile(abs(values), 0.995)), least)
    return ColourScale(label, DIVERGING, colors.Normalize(-reach, reach))


def _ratio_scale(label: str, risks: np.ndarray) -> ColourScale:
    """A log scale that is white at 1. It is set by the estimates, so wild raw ratios run off its ends."""
    needed = np.exp(np.nanquantile(abs(np.log(risks)), 0.995))
    reach = next((step for step in (1.1, 1.25, 1.5, 2, 3, 4, 6, 10) if step >= needed), needed)
    inner = float(f"{reach**0.5:.3g}" if reach < 1.5 else f"{reach**0.5:.2g}")
    ticks = [np.ceil(100 / reach - 1e-9) / 100, round(1 / inner, 2), 1, inner, reach]
    return ColourScale(label + LOG_SCALE, DIVERGING, colors.LogNorm(1 / reach, reach), ticks)


def _risk(fit: Result) -> tuple[np.ndarray, ColourScale]:
    """The posterior mean. Relative risks get a scale about 1, unless all are so far off that it would show nothing."""
    mean, label = fit.areas["mean"].to_numpy(), fit.meaning.quantity.capitalize()
    low, high = np.nanmin(mean), np.nanmax(mean)
    if fit.meaning.is_relative.all():
        if high > 0.1 and low < 10:
            return mean, _ratio_scale(label, mean)
        if (fit.grid.exposure == 1).all():
            label = "Mean count"
    return mean, ColourScale(label, SEQUENTIAL, colors.Normalize(low, high))


def _exceedance(fit: Result) -> tuple[np.ndarray, ColourScale]:
    """The probability that each estimate is above its reference, in five classes."""
    classes = colors.ListedColormap(colormaps[DIVERGING]([0.08, 0.3, 0.5, 0.7, 0.88]))
    label = f"Probability that the {fit.meaning.quantity} is above {fit.meaning.level}"
    scale = ColourScale(label, classes, colors.BoundaryNorm(EXCEEDANCE_BREAKS, 5, clip=True), EXCEEDANCE_BREAKS)
    return fit.areas["exceedance"].to_numpy(), scale


def _uncertainty(fit: Result) -> tuple[np.ndarray, ColourScale]:
    """How wide each 95% interval is: a ratio of its ends for risks, and a difference for means."""
    table, measured = fit.areas, not (fit.family.counts & fit.family.fits_response).all()
    width = table["q975"] - table["q025"] if measured else table["q975"] / table["q025"]
    label = "Width of the 95% interval" if measured else "Upper 95% limit divided by the lower"
    return width.to_numpy(), ColourScale(label, SEQUENTIAL, colors.Normalize(width.min(), width.quantile(0.995)))


# What can be mapped: a value for each cell, on one scale for all outcomes and periods.
LAYERS = {"risk": _risk, "exceedance": _exceedance, "uncertainty": _uncertainty}


def raw_values(fit: Result) -> tuple[str, np.ndarray]:
    """What the data alone give in each cell, with its name."""
    table, family, grid = fit.areas, fit.family, fit.grid
    ratio = table["observed"] / table["expected"].where(table["expected"] > 0) * grid.by_outcome(fit.reference)
    if fit.meaning.is_relative.all():
        name = "observed / expected"
    elif fit.meaning.is_rate.all():
        name = "observed rate"
    elif (family.exposures == "trials").all():
        name = "observed share"
    else:
        name = "observed"
    raw = np.where(grid.by_outcome(family.counts), ratio, table["observed"])
    return name, np.where(grid.by_outcome(family.fits_response), raw, np.nan)


def within_reach(raw: np.ndarray, scale: ColourScale) -> np.ndarray:
    """A log scale would take a raw value of 0 for a missing one."""
    return np.maximum(raw, 1e-12) if isinstance(scale.norm, colors.LogNorm) else raw


@styled
def layer_map(fit: Result, atlas: Atlas, kind: str, periods: Sequence[int] | None = None) -> Figure:
    """A map for each outcome and each of ``periods``. The risks of a single period stand beside the raw values.

    Without ``periods``, all are drawn, or evenly spaced ones if they are too many.
    """
    (values, scale), data, (outcomes, count, _) = LAYERS[kind](fit), fit.dataset, fit.grid.shape
    step = math.ceil(count / max(MAX_MAPS // outcomes, 2))
    shown = range((count - 1) % step, count, step) if periods is None else periods

    def maps(cells: np.ndarray, what: str = "") -> list[tuple[str, np.ndarray]]:
        found = []
        for outcome, by_period in zip(data.outcomes, cells.reshape(fit.grid.shape), strict=True):
            for period in shown:
                words = []
                if outcomes > 1 or not data.periods:
                    words.append(outcome_title(outcome))
                if data.periods:
                    words.append(data.periods.names[period])
                title = ", ".join(words)
                found.append((f"{title}: {what}" if what else title, by_period[period]))
        return found

    if kind == "risk" and len(shown) == 1:
        name, raw = raw_values(fit)
        panels = side_by_side(maps(within_reach(raw, scale), name), maps(values, "posterior mean"))
        return atlas.figure(panels, scale, columns=2)
    # An outcome starts a row, where its periods divide into rows of a fitting length.
    fitting = [n for n in (7, 6, 5, 4, 3, 2) if outcomes > 1 and len(shown) % n == 0 and 2 * n**2 > len(shown)]
    figure = atlas.figure(maps(values), scale, columns=fitting[0] if fitting else None)
    if periods is None and len(shown) < count:
        figure.suptitle(f"One period in {step}, of {count:,}", fontsize=11)
    return figure


def _positions(fit: Result, time: object) -> list[int]:
    """Of the period, or the list of periods, that a user named."""
    if fit.dataset.periods is None:
        raise InputError("this fit has no periods to choose from. To have them, set time when fitting.")
    names = fit.dataset.periods.names
    periods = time if isinstance(time, Iterable) and not isinstance(time, str) else [time]
    wanted = [as_label(period).removesuffix(" 00:00:00") for period in periods]
    if absent := [name for name in wanted or [""] if name not in names]:
        raise InputError(
            f'this fit has no period "{absent[0]}"{nearest(absent[0], names)}. Its periods run from "{names[0]}" to '
            f'"{names[-1]}".'
        )
    return [names.index(name) for name in wanted]


def area_dimension(fit: Result, name: str) -> str | None:
    """The dimension of a term that runs over the areas of the fit's map, if it has one."""
    draws = fit.posterior[name]
    return next((str(dim) for dim in draws.dims[2:] if tuple(draws[dim].values) == tuple(fit.dataset.graph.ids)), None)


@styled
def parts_map(
    fit: Result, atlas: Atlas, name: str, parts: pd.DataFrame, periods: Sequence[int] | None = None
) -> Figure:
    """The spatial and unstructured ``parts`` of the term ``name`` on one scale, for up to six of its other levels."""
    names, areas, known = ["spatial", "unstructured"], area_dimension(fit, name), fit.dataset.periods
    if areas is None:
        raise InputError(f'the term "{name}" is on a second map, whose polygons a fit does not keep. See parts().')
    scale, others = centred_scale(LINEAR_SCALE, parts[names].to_numpy()), list(parts.columns.drop([areas, *names]))
    if periods is not None and known and (time := next(iter(known.labels))) in others:
        parts = parts[parts[time].isin([known.names[at] for at in periods])]
    groups = list(parts.groupby(others, sort=False)) if others else [((), parts)]
    shown = evenly(len(groups), 6 if periods is None and name != EFFECT else len(groups))
    panels = []
    for labels, rows in (groups[at] for at in shown):
        title = ", ".join(map(level_title, others, labels)) or name
        panels += [(f"{title}: {part} part", rows[part].to_numpy()) for part in names]
    figure = atlas.figure(panels, scale, 2)
    if len(shown) < len(groups):
        figure.suptitle(f"{name}: {len(shown)} of {len(groups):,} levels", fontsize=11)
    return figure


@styled
def map_of(fit: Result, kind: str, time: object, name: str | None, parts: Callable[[str], pd.DataFrame]) -> Figure:
    """The maps that ``kind`` names. ``parts`` gives those of a term."""
    check_choice("kind", kind, (*LAYERS, "parts"))
    atlas, periods = Atlas(fit.dataset.graph), None if time is None else _positions(fit, time)
    if kind == "parts":
        name = name_with_parts(fit, name)
        return parts_map(fit, atlas, name, parts(name), periods)
    if name is not None:
        raise InputError('name chooses the term whose "parts" are mapped. For a term itself, use plot_effect(name).')
    return layer_map(fit, atlas, kind, periods)


@styled
def site_map(graph: Graph, means: xr.DataArray) -> Figure:
    """Maps of the posterior ``means`` of a site, with one for each level of its dimensions beside ``area``."""
    others = [dim for dim in means.dims if dim != "area"]
    by_area = means.transpose(*others, "area")
    places = list(np.ndindex(by_area.shape[:-1]))
    panels = []
    for place in (places[at] for at in evenly(len(places), MAX_MAPS)):
        levels = [level_title(dim, means[dim].values[at]) for dim, at in zip(others, place, strict=True)]
        panels.append((", ".join(levels) or str(means.name), by_area.values[place]))
    label, low, high = f"Posterior mean of {means.name}", float(means.min()), float(means.max())
    scale = ColourScale(label, SEQUENTIAL, colors.Normalize(low, high))
    figure = Atlas(graph).figure(panels, centred_scale(label, means.values) if low < 0 < high else scale)
    if len(panels) < len(places):
        figure.suptitle(f"{len(panels)} of {len(places):,} maps", fontsize=11)
    return figure


def graph_map(graph: Graph) -> Figure:
    """The links between neighbours over the map, with islands and near misses marked."""
    atlas = Atlas(graph)
    width = min(11, 9 / atlas.aspect)
    figure = Picture(figsize=(width, width * atlas.aspect + 0.8), layout="constrained")
    sizes = {"area": graph.n, "link": graph.n_edges, "component": len(graph.component_sizes)}
    axis = figure.add_subplot(title=", ".join(counted(size, noun) for noun, size in sizes.items()))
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
