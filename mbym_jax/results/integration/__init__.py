"""Each row's likelihood with its own effects integrated out. docs/comparison.md gives the mathematics.

axes.py         the directions that a field's constraints allow
priors.py       a term's prior along them
lines.py        which effects are a row's own, and which other rows move with them
quadrature.py   the integrals
integrated.py   all of it, for every draw of a fit
"""
