"""R-INLA's rgeneric models, evaluated by R, and the functions that R's users are given."""
