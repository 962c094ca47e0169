"""Runs of a NumPyro model that a user wrote."""
