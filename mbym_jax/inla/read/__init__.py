"""What an R-INLA fit holds, from a saved object or from its tables."""
