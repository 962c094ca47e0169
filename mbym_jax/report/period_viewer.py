"""One map that a slider takes through every period. The page holds the shapes once, and a byte for each cell."""

import base64
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.cm import ScalarMappable
from matplotlib.path import Path

from mbym_jax.report.figures import Picture, embedded, outcome_title, styled
from mbym_jax.report.maps import LAYERS, NO_DATA, Atlas, Scale, colour_bar
from mbym_jax.results.result import Result

# The longer side of the drawing, whose points are whole numbers.
SIDE = 2000


def period_viewer(fit: Result, atlas: Atlas) -> dict[str, Any]:
    """What ``periods.html`` draws from."""
    data, names = fit.dataset, fit.area_names()
    assert data.periods is not None
    left, bottom, right, top = atlas.bounds
    zoom = SIDE / max(right - left, top - bottom)
    titles = (
        data.graph.ids
        if names is None
        else [f"{name} ({own})" for name, own in zip(names, data.graph.ids, strict=True)]
    )
    outlines = [_outline(path, np.array([left, top]), zoom) for path in atlas.paths]
    layers = {kind: layer(fit) for kind, layer in LAYERS.items()}
    return {
        "box": f"0 0 {zoom * (right - left):.0f} {zoom * (top - bottom):.0f}",
        "areas": list(zip(titles, outlines, strict=True)),
        "outcomes": [outcome_title(outcome) for outcome in data.outcomes],
        "legends": {kind: _legend(values, scale) for kind, (values, scale) in layers.items()},
        "data": {"periods": data.periods.names, "layers": [_coded(*layer) for layer in layers.values()]},
    }


def _outline(path: Path, corner: np.ndarray, zoom: float) -> str:
    """As an SVG path of relative steps."""
    rings = []
    for ring in path.to_polygons():
        points = np.round((np.asarray(ring) - corner) * [zoom, -zoom]).astype(int)
        steps = np.diff(points[:-1], axis=0)
        line = " ".join(map(str, steps[steps.any(axis=1)].ravel())).replace(" -", "-")
        rings.append(f"M{points[0, 0]} {points[0, 1]}l{line or '0 0'}z")
    return "".join(rings)


def _coded(values: np.ndarray, scale: Scale) -> dict[str, Any]:
    """Each cell's place in a palette, whose last colour is for no data."""
    palette = colormaps.get_cmap(scale.colours)
    palette = palette.resampled(min(palette.N, 255))
    place = scale.norm(np.ma.masked_invalid(values))
    place = place if isinstance(scale.norm, colors.BoundaryNorm) else place * palette.N
    codes = np.ma.filled(np.ma.clip(place, 0, palette.N - 1), palette.N).astype(np.uint8)
    return {
        "palette": [*map(colors.to_hex, palette(np.arange(palette.N))), NO_DATA],
        "codes": base64.b64encode(codes.tobytes()).decode(),
    }


@styled
def _legend(values: np.ndarray, scale: Scale) -> str:
    figure = Picture(figsize=(4.5, 0.7), layout="constrained")
    colour_bar(figure, ScalarMappable(scale.norm, scale.colours), values, scale, cax=figure.add_subplot())
    return embedded(figure)
