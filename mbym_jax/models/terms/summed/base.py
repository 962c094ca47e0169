"""What the structures of this folder share: their field, their constraints, and R-INLA's normalising constants."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from mbym_jax.data.term_rows import Signature, Sources
from mbym_jax.distributions.fields.field import symmetric
from mbym_jax.distributions.weighted.determinants import weighted_sum
from mbym_jax.distributions.weighted.field import WeightedField, has_links
from mbym_jax.distributions.weighted.structure import Weighted
from mbym_jax.errors import InputError, first_few
from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.linalg.subspaces.null_space import null_space
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import Latent


class Summed(Latent):
    """A subclass sets ``parameters`` and calls ``set_field`` in ``build``, and gives the ``weights``.

    Attributes
    ----------
    arguments
        The names of the matrices that a formula writes it with.
    may_be_singular
        Whether its precision can have a null space, which must then be the same for all weights.
    """

    arguments: ClassVar[tuple[str, ...]] = ()
    defaults: ClassVar = {"sum_to_zero": False, "constraints": None, "normalised": False}
    may_be_singular = False
    field: WeightedField

    @classmethod
    def signature(cls) -> Signature:
        signature = super().signature()
        return signature._replace(matrices=cls.arguments, count_levels=cls.count_levels) if cls.arguments else signature

    @classmethod
    def count_levels(cls, sources: Sources) -> int:
        """Check the matrices that a formula gives, and return the number of levels."""
        raise NotImplementedError

    def weights(self, values: Values) -> Sequence[Array]:
        """Return the weight ``(outcome,)`` of each matrix."""
        raise NotImplementedError

    def log_constant(self, values: Values) -> Array | None:
        """Return the log of the factor before ``exp(-x'Qx / 2)``, if that is not to be the true one."""
        return None

    def set_field(
        self, matrices: Sequence[sparse.sparray], usual: Mapping[str, object], sums: sparse.csr_array | None = None
    ) -> None:
        """Make the field. ``usual`` has typical values of the parameters, and ``sums`` constraints of its own."""
        given = [sparse.csr_array(matrix).sorted_indices() for matrix in matrices]
        # Lanes take a field whose links are all in its first matrix.
        present = [at for at, matrix in enumerate(given) if matrix.count_nonzero()]
        self._order = sorted(present, key=lambda at: not has_links(given[at]))
        self._matrices = [given[at] for at in self._order]
        with jax.enable_x64(True), jax.core.eval_context():
            values = {name: jnp.asarray(value, float)[None] for name, value in usual.items()}
            self._usual = np.asarray(self._stacked(values))[0]
        precision = weighted_sum(self._matrices, self._usual)
        self._null = null_space(precision) if self.may_be_singular else sparse.csc_array((self.size, 0))
        if not self.may_be_singular:
            try:
                SparseCholesky(precision)
            except np.linalg.LinAlgError:
                raise InputError("its precision is not positive definite. Check the signs of its matrices.") from None
        ones = sparse.csr_array(np.ones((1, self.size))) if self.options.get("sum_to_zero") else None
        rows = [part for part in (sums, ones, self.options["constraints"]) if part is not None and part.shape[0]]
        self._constraints = sparse.csr_array(sparse.vstack(rows)) if rows else None
        self.field = WeightedField(self._matrices, self._usual, self._null, self._constraints)
        self.field.may_thin = False
        with jax.enable_x64(True), jax.core.eval_context():
            self.is_reweighted = self.log_constant(values) is not None
        self._diagonal, self._centre = 0.0, 0.0
        self._stated: WeightedField | None = None
        self._freed: WeightedField | None = None

    def normalise(self, diagonal: float, centre: np.ndarray | None) -> None:
        """With the option ``normalised``, make the normalising constant allow for the term's diagonal and centre."""
        if not self.options.get("normalised") or not (diagonal or centre is not None):
            return
        matrices, usual, null = self._matrices, self._usual, self._null
        if diagonal:
            matrices, usual = [*matrices, sparse.eye_array(self.size, format="csr")], np.append(usual, diagonal)
            null = sparse.csc_array((self.size, 0))
        self.is_reweighted, self._diagonal = True, diagonal
        self._stated = WeightedField(matrices, usual, null, self._constraints) if diagonal else self.field
        if centre is None or self._constraints is None:
            return
        # The density's peak is exp(-q / 2). That q is a ratio of determinants, with and without the one constraint
        # which the centre does not meet.
        rows = linalg.orth(self._constraints.toarray().T).T
        missed = rows @ centre
        self._centre, met = float(missed @ missed), linalg.null_space(missed[None]).T @ rows
        if self._centre > 1e-20 * (centre @ centre):
            freed = WeightedField(matrices, usual, null, sparse.csr_array(met) if len(met) else None)
            self._freed = freed if freed.flat == self._stated.flat else None

    def distribution(self, values: Values) -> Weighted:
        return Weighted(self.field, self._stacked(values))

    def log_weight(self, values: Values) -> Array:
        weights = self._stacked(values)
        true = _log_det(self.field, weights) / 2
        if (constant := self.log_constant(values)) is not None:
            return constant - true
        assert self._stated is not None
        if self._diagonal:
            weights = jnp.pad(weights, [(0, 0), (0, 1)], constant_values=self._diagonal)
        stated = _log_det(self._stated, weights)
        if self._freed is None:
            return stated / 2 - true
        return (stated + self._centre * jnp.exp(_log_det(self._freed, weights) - stated)) / 2 - true

    def identity(self) -> str:
        parts = [np.asarray(matrix.data, np.float32).tobytes() for _, matrix in sorted(self.sources.items())]
        return hashlib.sha256(b"".join(parts)).hexdigest() if parts else ""

    def _stacked(self, values: Values) -> Array:
        weights = self.weights(values)
        return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(weights[at], float) for at in self._order)), axis=-1)


def _log_det(field: WeightedField, weights: Array) -> Array:
    """Return the log determinant ``(outcome,)`` for ``weights`` ``(outcome, matrix)``, taken at the scale of 1."""
    size = weights @ field.mean_diagonals
    return field.log_det((weights / size[..., None]).T) + field.rank * jnp.log(size)


def square_sources(sources: Sources, names: Sequence[str]) -> int:
    """Return the size of these matrices, which must all be there, square and of one size."""
    if absent := [name for name in names if name not in sources]:
        raise InputError(f'it needs the matrix {first_few(absent)}, as in {absent[0]}="matrix.mtx".')
    size = sources[names[0]].shape[0]
    for name in (name for name in names if sources[name].shape != (size, size)):
        raise InputError(f"{name} has the shape {sources[name].shape}, and it must be {size:,} by {size:,}.")
    return size


def symmetric_source(latent: Latent, name: str) -> sparse.csr_array:
    """Return one of a structure's matrices, which must be symmetric."""
    return symmetric(latent.sources[name], name)
