"""Simulation-based calibration (Talts et al. 2018): an exact sampler ranks the truth uniformly among its draws."""
