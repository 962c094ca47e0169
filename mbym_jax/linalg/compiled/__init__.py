"""The few loops that XLA cannot compile well, written for Numba and called from inside JAX programs on the CPU.

A trip through Python costs more than a small map's whole iteration. sparsax calls CHOLMOD without one, but cannot thin
a factor, or take several matrices through one loop. Every loop is tested against dense algebra.

Stored machine code is named by a digest of this folder, so a loop takes in no code or constant from outside it.
"""
