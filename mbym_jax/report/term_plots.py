"""A picture of each term: curves along ordered levels, maps across areas, and intervals for other names."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mbym_jax.data.term_rows import Levels
from mbym_jax.errors import InputError, first_few
from mbym_jax.report.figures import BLUE, COLOURS, GREY, evenly, level_title, panels, styled
from mbym_jax.report.maps import LINEAR_SCALE, MAX_MAPS, Atlas, area_dimension, centred_scale
from mbym_jax.results.effects import estimated_labels
from mbym_jax.results.result import Result

# Up to this many curves share a panel with their bands. Of more, a few that stand out have bands.
MAX_BANDS, STANDING_OUT = 6, 3
MAX_THIN_LINES, MAX_PANELS, MAX_NAMED_LEVELS = 300, 12, 50
EFFECT_AXIS = "Effect on the linear predictor"


class LevelEstimates(NamedTuple):
    """A term's ``values`` ``(*labels, 3)``: the posterior mean, and the ends of the 95% interval."""

    labels: dict[str, Sequence[str]]
    values: np.ndarray

    def arranged(self, *last: str) -> tuple[list[str], np.ndarray]:
        """Names for the combinations of all other dimensions, and the values ``(combination, *last, 3)``."""
        dims = list(self.labels)
        others = [dim for dim in dims if dim not in last]
        names = [
            ", ".join(level_title(dim, self.labels[dim][at]) for dim, at in zip(others, index, strict=True))
            for index in np.ndindex(*(len(self.labels[dim]) for dim in others))
        ]
        moved = self.values.transpose(*map(dims.index, [*others, *last]), len(dims))
        return names, moved.reshape(len(names), *moved.shape[len(others) :])


@styled
def term_figure(fit: Result, name: str | None, atlas: Atlas | None = None) -> Figure:
    """The term ``name``, or the only one. ``atlas`` saves time if there is one already."""
    if name is None and len(fit.term_names) > 1:
        raise InputError(f"this fit has several terms, so name one of {first_few(fit.term_names, 32)}.")
    name = next(iter(fit.term_names), "effect") if name is None else name
    draws, graph = fit.term(name), fit.dataset.graph
    points = estimated_labels(draws)
    labels: dict[str, Sequence[str]] = {dim: list(map(str, along)) for dim, along in points.items()}
    values = fit.effects(name)[["mean", "q025", "q975"]].to_numpy()
    estimates, areas = LevelEstimates(labels, values.reshape(*map(len, labels.values()), 3)), area_dimension(fit, name)
    splines = [(dim, along) for dim, along in points.items() if along.dtype == float]
    if ordered := splines[0] if splines else _ordered_levels(fit, name):
        figure = _curves(estimates, *ordered, areas)
    elif areas and graph.geometry is not None:
        figure = _maps(estimates, areas, atlas or Atlas(graph))
    else:
        figure = _intervals(estimates)
    figure.suptitle(f"{name}{': ' if figure.get_suptitle() else ''}{figure.get_suptitle()}", fontsize=11)
    return figure


def _ordered_levels(fit: Result, name: str) -> tuple[str, np.ndarray] | None:
    """The dimension to draw curves along, with its values: the periods if the term has them, or else its longest."""
    grids: list[Levels | None] = [
        factor.levels for term in fit.dataset.effects if term.name == name for factor in term.factors
    ]
    periods = fit.dataset.periods
    if periods and set(periods.labels) <= set(fit.posterior[name].dims):
        grids = [periods]
    found = [
        (dim, levels.values)
        for levels in grids
        if levels and levels.values is not None and levels.size > 1
        for dim in levels.labels
    ]
    return max(found, key=lambda axis: len(axis[1]), default=None)


def _curves(estimates: LevelEstimates, along: str, values: np.ndarray, areas: str | None) -> Figure:
    others = {dim: len(labels) for dim, labels in estimates.labels.items() if dim != along}
    across = areas or max(others, key=others.__getitem__, default=None)
    if across is None:
        (titles, curves), names = estimates.arranged(along), [""]
        curves = curves[:, None]
    else:
        (titles, curves), names = (
            estimates.arranged(across, along),
            [level_title(across, label) for label in estimates.labels[across]],
        )
    shown = evenly(len(titles), MAX_PANELS)
    figure, axes = panels(len(shown), 8 if len(shown) == 1 else 5.3, 3.4, columns=2)
    for axis, at in zip(axes, shown, strict=True):
        if axis is not axes[0]:
            axis.sharey(axes[0])
        x = _lay_out(axis, estimates.labels[along], values)
        banded = range(len(names)) if len(names) <= MAX_BANDS else _crowd(axis, x, curves[at, ..., 0])
        for colour, line in zip(COLOURS, banded, strict=False):
            mean, low, high = curves[at, line].T
            axis.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
            axis.plot(x, mean, color=colour, marker="." if len(x) <= 30 else "")
        if across is not None:
            # Handles are paired by hand, since Matplotlib would drop a label that starts with an underscore.
            axis.legend(
                list(axis.lines),
                [names[line] for line in banded],
                fontsize=9,
                ncols=3,
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
            )
        axis.axhline(0, color="black", linewidth=0.5)
        axis.set(xlabel=along, ylabel=EFFECT_AXIS)
        above_legend = 40 if len(banded) > 3 else 24
        axis.set_title(titles[at], pad=6 if across is None else above_legend)
    notes = ["posterior mean and 95% interval"]
    if len(names) > MAX_BANDS:
        grey = "all" if len(names) <= MAX_THIN_LINES else f"{MAX_THIN_LINES} of"
        notes = [
            f"the posterior means of {grey} {len(names):,} curves, and 95% intervals of {STANDING_OUT} that stand out"
        ]
    if len(shown) < len(titles):
        notes.append(f"{len(shown)} of {len(titles)} panels")
    figure.suptitle("; ".join(notes))
    return figure


def _crowd(axis: Any, x: np.ndarray, means: np.ndarray) -> list[int]:
    """Draw curves ``(line, level)`` thinly, spread over how much they move. Returns a few that stand out."""
    order = np.argsort(-means.std(axis=1), kind="stable")
    thin = means[order[evenly(len(order), MAX_THIN_LINES)]]
    lines = np.stack([np.broadcast_to(x, thin.shape), thin], axis=-1)
    axis.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.5, alpha=min(8 / len(thin) ** 0.6, 0.7)))
    # The one that moves most comes first, and then each time the one that is least like those before it.
    shapes, chosen = means - means.mean(axis=1, keepdims=True), [int(order[0])]
    while len(chosen) < STANDING_OUT:
        chosen.append(int(np.square(shapes[:, None] - shapes[chosen]).sum(axis=2).min(axis=1).argmax()))
    return chosen


def _lay_out(axis: Any, labels: Sequence[str], values: np.ndarray) -> np.ndarray:
    """Mark the axis with numbers if the levels are numbers, and otherwise with the labels that have room."""
    try:
        numbers = np.array(labels, dtype=float)
    except ValueError:
        numbers = np.full(len(labels), np.nan)
    if np.allclose(np.diff(numbers), np.diff(values)):
        axis.xaxis.set_major_locator(MaxNLocator(7, integer=not (numbers % 1).any(), steps=[1, 2, 5, 10]))
        axis.ticklabel_format(axis="x", useOffset=False)
        return numbers
    room, ticks = np.ptp(values) * (max(map(len, labels)) + 3) / 62, [0]
    for at in range(len(values)):
        if values[at] - values[ticks[-1]] >= room:
            ticks.append(at)
    axis.set_xticks(values[ticks], [labels[at] for at in ticks])
    return values


def _maps(estimates: LevelEstimates, areas: str, atlas: Atlas) -> Figure:
    titles, values = estimates.arranged(areas)
    shown = evenly(len(titles), MAX_MAPS)
    figure = atlas.figure([(titles[at], values[at, :, 0]) for at in shown], centred_scale(LINEAR_SCALE, values[..., 0]))
    if len(shown) < len(titles):
        figure.suptitle(f"{len(shown)} of {len(titles)} maps")
    return figure


def _intervals(estimates: LevelEstimates) -> Figure:
    """Each level by name, or if they are many, in the order of their means."""
    count = math.prod(map(len, estimates.labels.values()))
    if count <= MAX_NAMED_LEVELS:
        names, values = estimates.arranged()
        figure, (axis,) = panels(1, 7, 0.22 * count + 0.9)
        axis.hlines(range(count), values[:, 1], values[:, 2], color=BLUE)
        axis.plot(values[:, 0], range(count), "o", color=BLUE, markersize=4)
        axis.axvline(0, color="black", linewidth=0.5)
        axis.set_yticks(range(count), names)
        axis.set(ylim=(count - 0.5, -0.5), xlabel=EFFECT_AXIS)
    else:
        values = estimates.values.reshape(count, 3)
        ranks = evenly(count, 1000)
        mean, low, high = values[np.argsort(values[:, 0])[ranks]].T
        figure, (axis,) = panels(1, 8, 3.4)
        axis.vlines(ranks + 1, low, high, color=BLUE, alpha=0.3, linewidth=0.8)
        axis.plot(ranks + 1, mean, color=BLUE)
        axis.axhline(0, color="black", linewidth=0.5)
        axis.set(xlabel=f"The {count:,} levels of {' and '.join(estimates.labels)}, by their means", ylabel=EFFECT_AXIS)
    figure.suptitle("posterior mean and 95% interval")
    return figure
