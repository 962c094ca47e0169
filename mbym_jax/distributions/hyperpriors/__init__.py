"""Priors for hyperparameters that NumPyro lacks."""
