"""Models that are their authors' own R code: to be run, or held against the package's model that a layout names."""
