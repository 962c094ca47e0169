"""From a saved R-INLA fit to the same model here."""
