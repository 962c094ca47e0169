"""Polygons, from map files and from R."""
