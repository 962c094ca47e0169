"""The multivariate BYM as the best users of other samplers would write it.

Every peer is non-centred, with an edge-list ICAR, an exact sum to zero on each component, Bartlett's factor of the
Wishart, orthogonalised covariates and a start near the posterior. Each module has ``sample(study, lengths, seed)``.
"""
