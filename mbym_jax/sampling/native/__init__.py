"""The few loops that XLA cannot compile well, written for Numba and called from inside JAX programs on the CPU.

No library's sparse Cholesky can be called from compiled JAX code, and a trip through Python costs more than a small
map's whole iteration. Every loop is tested against dense algebra.
"""
