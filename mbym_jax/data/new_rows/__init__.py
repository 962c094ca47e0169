"""Rows that were not fitted, read as the fit read its own."""
