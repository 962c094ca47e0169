"""A finished fit: its draws, summaries, checks, criteria and files."""
