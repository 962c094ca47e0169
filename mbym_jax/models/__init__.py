"""Latent structures, families and presets, and the NumPyro model that they make."""
