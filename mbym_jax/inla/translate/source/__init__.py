"""What a saved fit states: its rows, its ``f()`` terms and their priors, as R-INLA understood them."""
