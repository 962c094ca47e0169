"""Standard coordinates: a change of variables that makes the latent variables nearly standard normal.

The moves and warm-up use ``interface.py``. ``cholesky_frame.py`` implements it.
"""
