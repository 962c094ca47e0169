"""Bases of null spaces, spans and the vectors that sum to zero, on the host."""
