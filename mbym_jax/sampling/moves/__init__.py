"""The Markov moves of the tuned sampler. ``iteration.py`` puts them in order."""
