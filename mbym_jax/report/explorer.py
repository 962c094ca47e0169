"""What the report's map, trend and table are drawn from. The page holds each shape once, and a few bytes for a cell.

Numbers are written and coloured here, so the page's script only looks them up.
"""

import base64
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.ticker import MaxNLocator

from mbym_jax.report import maps
from mbym_jax.report.figures import outcome_title
from mbym_jax.report.outlines import outlines_of
from mbym_jax.report.pages import fixed, number
from mbym_jax.results.result import Result

# Without JavaScript, the table has this many rows at most.
PLAIN_ROWS = 500
TITLES = {
    "observed": "Observed",
    "expected": "Expected",
    "mean": "Mean",
    "q025": "2.5%",
    "q975": "97.5%",
    "exceedance": "Exceedance",
}


class Coded(NamedTuple):
    """The ``entries[codes[cell]]`` of each cell. The last entry stands for no value."""

    entries: list[str]
    codes: np.ndarray

    def of(self, cells: np.ndarray) -> list[str]:
        """The entries of some cells."""
        return [self.entries[code] for code in self.codes[cells]]

    def packed(self) -> dict[str, Any]:
        """For JSON, with each code in as few ``bytes`` as will do, the lowest first."""
        size = np.min_scalar_type(len(self.entries) - 1).itemsize
        codes = base64.b64encode(self.codes.astype(f"<u{size}").tobytes()).decode()
        return {"entries": self.entries, "bytes": size, "codes": codes}


class Layer(NamedTuple):
    """One way to colour the map.

    Attributes
    ----------
    ticks
        The legend's marks: each one's place from 0 to 1, and its text.
    beyond
        Whether any value lies off the ends of the scale.
    """

    name: str
    label: str
    colours: Coded
    ticks: list[tuple[float, str]]
    beyond: bool


def explorer(fit: Result, atlas: maps.Atlas | None) -> dict[str, Any]:
    """What ``explorer/section.html`` is filled from: the script's ``data``, and the view that the page opens on."""
    data, (_, periods, areas), names = fit.dataset, fit.grid.shape, fit.area_names()
    (_, scale), (raw_name, raw) = maps.LAYERS["risk"](fit), maps.raw_values(fit)
    columns, quantity = _columns(fit, raw), scale.label.removesuffix(maps.LOG_SCALE)
    # Forecasts come last, so the page opens on the last period that has data.
    observed = np.unravel_index(fit.grid.cell[data.informative], fit.grid.shape)
    period = int(observed[1][observed[0] == 0].max(initial=0))
    cells, rows = period * areas + np.arange(areas), np.arange(min(fit.grid.size, PLAIN_ROWS))

    titles = [*data.graph.ids]
    if names is not None:
        titles = [f"{name} ({area})" if name else area for name, area in zip(names, titles, strict=True)]
    labels = fit.grid.labels(rows) | {"area": np.resize(np.array(titles, dtype=object), len(rows))}
    headings = {"area": "Area", "outcome": "Outcome", "time": "Period"}
    headings = {key: title for key, title in headings.items() if key in labels} | TITLES
    script = {
        "areas": titles,
        "outcomes": data.outcomes,
        "outcomeTitles": [*map(outcome_title, data.outcomes)],
        "periods": data.periods.names if data.periods else [],
        "times": np.arange(periods).tolist(),
        "firstPeriod": period,
        "quantity": quantity,
        "rawName": raw_name.capitalize(),
        "counts": fit.family.counts.tolist(),
        "references": [[level, "1" if level == 1 else number(level)] for level in fit.reference.tolist()],
        # A line at 1 would flatten the trends of risks that all lie far from it.
        "showReference": not fit.meaning.is_relative.all() or isinstance(scale.norm, colors.LogNorm),
        "columns": {key: column.packed() for key, column in columns.items()},
    }
    if data.periods and data.periods.values is not None:
        script["times"] = data.periods.values.tolist()
    view = {
        "data": script,
        "period": period,
        "headings": headings,
        "rows": list(zip(*labels.values(), *(columns[key].of(rows) for key in TITLES), strict=True)),
        "cells": fit.grid.size,
        "map": None,
    }
    if atlas:
        outlines, measures = outlines_of(atlas.shapes), _measures(fit, quantity, raw_name, raw)
        script["measures"] = [measure._asdict() | {"colours": measure.colours.packed()} for measure in measures]
        script["map"] = {"size": outlines.size, "anchors": outlines.anchors.tolist(), "typical": outlines.typical}
        estimates = (columns[key].of(cells) for key in ("mean", "q025", "q975"))
        view["map"] = {
            "size": outlines.size,
            "measures": measures,
            "areas": list(zip(titles, outlines.paths, measures[0].colours.of(cells), *estimates, strict=True)),
        }
    return view


def _columns(fit: Result, raw: np.ndarray) -> dict[str, Coded]:
    """Estimates get as many digits as it takes to tell the ends of an interval apart."""
    table = fit.areas
    sharpness = (abs(table["mean"]) / (table["q975"] - table["q025"])).replace(np.inf, np.nan).fillna(1)
    digits = int(np.clip(np.ceil(np.log10(max(sharpness.quantile(0.9), 1))) + 2, 3, 7))
    observed, counts = table["observed"].to_numpy(), fit.family.counts.all()
    whole = counts and not (observed % 1 > 0).any()
    return {
        "observed": in_decimals(observed, 0) if whole else in_digits(observed, digits),
        "expected": in_digits(table["expected"].to_numpy(), 3 if counts else digits),
        "raw": in_digits(raw, digits),
        **{key: in_digits(table[key].to_numpy(), digits) for key in ("mean", "q025", "q975")},
        "exceedance": in_decimals(table["exceedance"].to_numpy(), 3),
    }


def _ranked(values: np.ndarray) -> tuple[list[float], np.ndarray]:
    """The distinct values in order and then NaN, with each cell's place among them. So codes sort as numbers do."""
    distinct = np.unique(values[np.isfinite(values)])
    return [*distinct.tolist(), np.nan], np.where(np.isfinite(values), np.searchsorted(distinct, values), len(distinct))


@np.errstate(all="ignore")
def in_digits(values: np.ndarray, digits: int) -> Coded:
    """As ``number`` writes them."""
    size = np.floor(np.log10(np.maximum(abs(values), 1e-300)))
    factor = 10 ** np.where(size < 9, np.maximum(digits - 1 - size, 0), digits - 1 - size)
    distinct, codes = _ranked(np.round(values * factor) / factor)
    return Coded([number(value, digits) for value in distinct], codes)


def in_decimals(values: np.ndarray, decimals: int) -> Coded:
    """As ``fixed`` writes them."""
    distinct, codes = _ranked(values.round(decimals))
    return Coded([fixed(value, decimals) for value in distinct], codes)


def _measures(fit: Result, quantity: str, raw_name: str, raw: np.ndarray) -> list[Layer]:
    names = {"risk": quantity, "exceedance": "Exceedance", "uncertainty": "Uncertainty"}
    layers = {kind: layer(fit) for kind, layer in maps.LAYERS.items()}
    scale = layers["risk"][1]
    label = f"{raw_name.capitalize()}, on the scale of the estimates"
    return [
        *(_measure(names[kind], *layer) for kind, layer in layers.items()),
        _measure(raw_name.capitalize(), maps.within_reach(raw, scale), scale._replace(label=label)),
    ]


def _measure(name: str, values: np.ndarray, scale: maps.ColourScale) -> Layer:
    """With the colours that a still map would have. Cells without a value get the page's hatching."""
    palette, norm = colormaps.get_cmap(scale.colours), scale.norm
    palette = palette.resampled(min(palette.N, 255))
    place, classed = norm(np.ma.masked_invalid(values)), isinstance(norm, colors.BoundaryNorm)
    codes = np.ma.filled(np.ma.clip(place if classed else place * palette.N, 0, palette.N - 1), palette.N)
    entries = [*map(colors.to_hex, palette(np.arange(palette.N))), "url(#no-value)"]

    low, high = norm.vmin or 0, norm.vmax or 0
    beyond = bool(((values < low) | (values > high)).any())
    return Layer(name, scale.label, Coded(entries, codes.astype(int)), _ticks(scale, low, high), beyond)


def _ticks(scale: maps.ColourScale, low: float, high: float) -> list[tuple[float, str]]:
    if low == high:
        return [(0, number(low))]
    marks = np.array(scale.ticks or MaxNLocator(5).tick_values(low, high))
    classed = isinstance(scale.norm, colors.BoundaryNorm)
    places = (np.linspace(0, 1, len(marks)) if classed else np.asarray(scale.norm(marks))).round(4).tolist()
    texts = [f"{mark:z,.{3 if scale.ticks else 10}g}".replace("-", "\u2212") for mark in marks]
    return [(place, text) for place, text in zip(places, texts, strict=True) if 0 <= place <= 1]
