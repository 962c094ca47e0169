"""From a file or a data frame to a ``Table``, which remembers where each cell came from."""
