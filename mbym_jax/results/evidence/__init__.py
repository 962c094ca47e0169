"""The marginal likelihood, by importance sampling in the sparse sampler's standard coordinates."""
