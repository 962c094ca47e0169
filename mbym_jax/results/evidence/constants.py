"""The constants that a frame's log density leaves out, since no sampler needs them."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mbym_jax.distributions.form import LOG_2PI
from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.models.model import Model
from mbym_jax.models.priors.named import is_flat
from mbym_jax.sampling.standard.lane_layout import LaneLayout
from mbym_jax.sampling.standard.subspace import Piece
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.warmup.root_choice import RootChoice


def serves_lanes(target: Target) -> bool:
    """Tell whether ``log_constant`` serves every root. It does not follow the shear of lanes with a ``balance``."""
    layout = LaneLayout.of(target)
    return layout is None or all(group.balance is None for group in layout.fields)


def log_constant(target: Target, choice: RootChoice) -> float:
    """Return ``c``, such that ``p(theta, y)`` is the mean of ``exp(c + evaluate(z) + z'z / 2)`` for a normal ``z``.

    A constrained density is taken in orthonormal coordinates of its subspace. The auxiliary variables have the same
    constant in their own density as in that of ``z``, so only the dimensions of the latent vector count.
    """
    dimension = target.coordinates.fixed
    for component in target.components:
        # Only a product's normaliser holds the constant of its noise, which cancels that of the noise's part of z.
        if not component.is_noise or component.term.second_field is not None:
            dimension += component.columns * component.across.dimension * component.along.dimension
    return dimension * LOG_2PI / 2 + _log_volume_of_root(target, choice)


def log_unit_of_flat_priors(model: Model, slopes: np.ndarray) -> float:
    """Return what gives flat priors the density 1 in ``beta`` itself, for the ``slopes`` ``d beta / d theta``."""
    entries = [at for at, term in enumerate(model.beta.sampled) if is_flat(model.beta.priors[term])]
    terms = [model.beta.sampled[at] for at in entries]
    return float(np.linalg.slogdet(slopes[np.ix_(terms, entries)])[1])


def _log_volume_of_root(target: Target, choice: RootChoice) -> float:
    """A root's Jacobian is of coordinates in sparse bases, and of sums where it has auxiliary variables."""
    layout = None if choice.name == "joint" else LaneLayout.of(target)
    if layout is None:
        return _log_volume_of_pieces(Piece(component, component.across.basis) for component in target.components)
    lanes = sum(group.lanes for group in layout.fields)
    return _log_volume_of_pieces(layout.border) + lanes * float(np.log(layout.groups.sizes).sum()) / 2


def _log_volume_of_pieces(pieces: Iterable[Piece]) -> float:
    total = 0.0
    for component, across in pieces:
        along = component.along.basis
        total += component.columns * (along.shape[1] * _log_volume(across) + across.shape[1] * _log_volume(along))
    return total


def _log_volume(basis: sparse.csc_array) -> float:
    """``log det(B'B) / 2``."""
    return SparseCholesky(basis.T @ basis).log_det / 2 if basis.shape[1] else 0.0
