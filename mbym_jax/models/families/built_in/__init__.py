"""The families that have a name in a config. Each module lists its own in ``NAMED``, where the catalogue finds them."""
