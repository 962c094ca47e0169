"""Priors: by name, by preset, and as groups of parameters."""
