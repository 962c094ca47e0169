"""Rows that add up others, which would count each case twice."""
