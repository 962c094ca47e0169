"""Neighbours, components, scaling, and sparse products and factorisations."""

from mbym_jax.graph.graph import Graph

__all__ = ["Graph"]
