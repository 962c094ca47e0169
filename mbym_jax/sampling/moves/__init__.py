"""The Markov moves. ``iteration.py`` orders the sparse sampler's, and ``block.py`` is the spectral sampler's."""
