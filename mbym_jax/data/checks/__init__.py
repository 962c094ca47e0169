"""Show what was read, and name what looks misread."""
