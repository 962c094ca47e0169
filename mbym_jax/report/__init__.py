"""Maps, plots and HTML pages."""
