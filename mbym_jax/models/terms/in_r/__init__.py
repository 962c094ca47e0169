"""The structure that is written in R."""
