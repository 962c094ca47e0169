"""From settings to results: one run with its chains and checkpoints, batches on workers, simulation and calibration."""
