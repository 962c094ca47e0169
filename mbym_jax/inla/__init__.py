"""Read R-INLA's results, and compare them with a fit."""
