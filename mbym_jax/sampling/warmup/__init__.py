"""Warm-up: where chains start, and how the moves are fitted to the posterior. It decides speed, and never accuracy."""
