"""The samplers, each in a file of its own. docs/sampler.md defines the few words that are not the literature's.

``plan.py`` chooses among them, and ``auto_sampler.py`` runs the choice. The sparse and the spectral sampler are made of
these folders, each of which builds on those before it:

    target/     the posterior density, and the Gaussian approximation of the likelihood
    standard/   standard coordinates, and the sum-to-zero constraints in them
    moves/      the Hamiltonian move, the jump and its proposal, NUTS, and the iterations that they make
    warmup/     the search for modes, their Laplace approximation, and the fitting of the moves to draws
"""
