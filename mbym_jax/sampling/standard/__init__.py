"""Standard coordinates: a change of variables that makes the latent variables nearly standard normal.

A *frame* is the map from standard coordinates ``z`` to the fixed effects and the terms, at one value of the
hyperparameters. Were the Gaussian approximation exact, ``z`` would be standard normal in every frame. It need not be,
since the density includes the map's exact Jacobian.

``sparse_frame.py`` makes frames from one of three roots, and ``spectral_frame.py`` makes them from dense bases.
"""
