"""What lets a run go on from earlier work: its pieces, its identity, a finished fit, or compiled code."""
