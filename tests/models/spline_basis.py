"""Cubic B-splines from their formula, to hold the package's against."""

import numpy as np


def b_splines(x, count):
    """``(point, spline)``, for ``count`` of them on even knots over the range of ``x``."""
    distance = abs((x[:, None] - x.min()) / np.ptp(x) * (count - 3) - np.arange(-1, count - 1))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
