"""Bytes to text, and R's objects: what the readers of tables, maps and graphs share."""
