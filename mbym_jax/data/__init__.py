"""From users' files to a checked table joined to its graph."""
