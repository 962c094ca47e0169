"""A formula and a table to a design matrix.

A formula is parsed and worked out here, by R's rules, and no part of it is ever run as Python. formulaic is handed
finished variables, and codes their factors and interactions.
"""

from mbym_jax.data.formula.design import Design, build_design
from mbym_jax.data.formula.left_side import failures_name, read_pair, response_name
from mbym_jax.data.formula.parts import Parts, read_parts
from mbym_jax.data.formula.rank import check_rank

__all__ = ["Design", "Parts", "build_design", "check_rank", "failures_name", "read_pair", "read_parts", "response_name"]
