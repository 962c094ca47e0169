"""The sparse Gaussian fields that the distributions are made of. They live on the host."""
