"""The field's Gaussian approximation given ``theta``, factorised on the host.

It gives a one-to-one map between the field and standard coordinates ``z``. The field lies on the subspace
``C'F = 0``, so the map takes one further standard normal, a *filler*, for each constraint.
"""

import numpy as np
from scipy import sparse

from mbym_jax.distributions.field import Field
from mbym_jax.graph.cholesky import SparseCholesky
from mbym_jax.graph.product import FEW_GROUPS
from mbym_jax.sampling.target import FieldGaussian

# Keeps the precision definite on components without data. The jump is exact whatever the precision is.
RIDGE = 1e-8


class Conditional:
    """``N(Q^-1 b, Q^-1)`` given ``C'F = 0``, for one ``Q = F F'`` and ``b`` at a time.

    Parameters
    ----------
    typical
        A value whose zero entries between outcomes are zero for every ``theta``.

    Attributes
    ----------
    mean : (outcome, area)
    log_jacobian
        ``log |d(field, filler) / dz|``, up to a constant.
    """

    def __init__(self, field: Field, typical: FieldGaussian) -> None:
        self._groups = field.groups
        self._shape = outcomes, areas = typical.linear.shape
        self._ridge = RIDGE * (field.product.diagonal.mean() or 1.0) * np.eye(outcomes)[..., None]

        # Each stored entry of Q is a constant times one entry of (dependence, blocks).
        links, everywhere = sparse.coo_array(field.structure), np.arange(areas)
        links = sparse.coo_array(links - sparse.diags_array(links.diagonal()))
        parts = []
        for i, j in zip(*np.triu_indices(outcomes), strict=True):
            pair = i * outcomes + j
            if i == j or typical.dependence[i, j]:
                kept = (links.row < links.col) | (i < j)
                source = np.full(kept.sum(), pair)
                parts.append((links.row[kept] + i * areas, links.col[kept] + j * areas, source, links.data[kept]))
            if i == j or np.any(typical.blocks[i, j]):
                source = outcomes**2 + pair * areas + everywhere
                parts.append((everywhere + i * areas, everywhere + j * areas, source, np.ones(areas)))
        rows, columns, source, constant = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((rows, columns))
        self._source, self._constant = source[order], constant[order]
        self._factor = SparseCholesky(sparse.coo_array(((rows == columns) * 1.0, (rows, columns))))
        self._ones = np.kron(np.eye(outcomes), self._groups.member * 1.0)
        indicator = self._groups.indicator.T
        self._indicator = indicator.toarray() if self._groups.count <= FEW_GROUPS else sparse.csc_array(indicator)

    @property
    def cost(self) -> float:
        """A count of the operations that one ``update`` and one map take."""
        column_sizes = np.diff(self._factor.lower.indptr).astype(float)
        return float((column_sizes**2).sum() + 6 * (self._shape[0] + 3) * column_sizes.sum())

    def update(self, gaussian: FieldGaussian) -> None:
        """Move to another ``theta``. Raises ``LinAlgError`` if the precision cannot be factorised."""
        dependence, blocks, linear = map(np.asarray, gaussian)
        self.factorise(dependence, blocks)
        self.mean = self.solve(linear)[0]

    def factorise(self, dependence: np.ndarray, blocks: np.ndarray) -> None:
        """``update``, but for the mean."""
        entries = np.concatenate([dependence.ravel(), (blocks + self._ridge).ravel()])
        self._factor.refactor(entries.take(self._source) * self._constant)
        self.log_jacobian = -self._factor.log_det / 2
        if self._groups.count:
            # Groups are not linked in Q, so one solve for each outcome serves the constraints of all groups.
            self._response = np.stack([self._factor.solve(ones) for ones in self._ones]).reshape(-1, *self._shape)
            root = np.linalg.cholesky(self._sums(self._response))
            self._whiten_sums = np.linalg.inv(root)
            self.log_jacobian -= np.log(root.diagonal(0, 1, 2)).sum()

    def _sums(self, fields: np.ndarray) -> np.ndarray:
        """``C'x``, from ``(..., area)`` to ``(group, ...)``."""
        return (fields.reshape(-1, self._shape[1]) @ self._indicator).T.reshape(-1, *fields.shape[:-1])

    def _from_filler(self, filler: np.ndarray) -> np.ndarray:
        """The offset from the subspace that ``filler`` ``(group, outcome)`` stands for."""
        amounts = (filler[:, None] @ self._whiten_sums)[:, 0].T
        if self._groups.count == 1:
            return (amounts.T @ self._response.reshape(len(amounts), -1)).reshape(self._shape)
        amounts = amounts.take(self._groups.labels, axis=1)
        return np.einsum("in,ijn->jn", amounts, self._response)

    def solve(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``Q^-1 x``, split into its part on the subspace and a filler."""
        solved = self._factor.solve(vector.ravel()).reshape(self._shape)
        if not self._groups.count:
            return solved, np.zeros((0, self._shape[0]))
        filler = (self._whiten_sums @ self._sums(solved)[..., None])[..., 0]
        return solved - self._from_filler(filler), filler

    def whiten(self, offset: np.ndarray, filler: np.ndarray) -> np.ndarray:
        """``z`` for a field at ``offset`` from the mean. It is standard normal if the field follows this Gaussian."""
        whole = offset + self._from_filler(filler) if self._groups.count else offset
        return self._factor.transposed_times(whole.ravel())

    def colour(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offset and the filler: the inverse of ``whiten``."""
        return self.solve(self._factor.times(standard))


def draw_field(conditional: "Approximation", rng: np.random.Generator) -> np.ndarray:
    """A field from the Gaussian at which ``conditional`` stands."""
    return conditional.mean + conditional.colour(rng.standard_normal(conditional.mean.size))[0]


class Decoupled:
    """A stand-in for ``Conditional`` that factorises ``p`` maps of ``n`` areas, and not one of ``n p``.

    That is about ``p^2`` times less work. The outcomes are first combined so that their links vanish in the
    spatial precision and in the average area. What links remain are left out of the covariance, and a few
    steps of conjugate gradients put them back into the mean.
    """

    MEAN_STEPS = 3

    def __init__(self, field: Field, typical: FieldGaussian) -> None:
        self._field = field
        self._links = sparse.csr_array(field.structure - sparse.diags_array(field.product.diagonal))
        one = FieldGaussian(typical.dependence[:1, :1], typical.blocks[:1, :1], typical.linear[:1])
        self._columns = [Conditional(field, one) for _ in typical.linear]

    @property
    def cost(self) -> float:
        return 2 * sum(column.cost for column in self._columns)

    def update(self, gaussian: FieldGaussian) -> None:
        self._dependence, self._blocks, linear = map(np.asarray, gaussian)
        outcomes = len(linear)
        flat = self._blocks.reshape(outcomes**2, -1)
        weight = 1 / (flat[:: outcomes + 1].sum(axis=0) + RIDGE)
        average = (flat @ weight).reshape(outcomes, outcomes) / weight.sum()
        root = np.linalg.cholesky(average + RIDGE * np.eye(outcomes))
        inverse = np.linalg.inv(root)
        strengths, self._rotation = np.linalg.eigh(inverse @ self._dependence @ inverse.T)
        self._mixing = inverse.T @ self._rotation
        self._unmixing = self._rotation.T @ root.T
        for column, strength, axis in zip(self._columns, strengths, self._mixing.T, strict=True):
            column.factorise(np.array(strength), np.outer(axis, axis).ravel() @ flat)
        self.log_jacobian = sum(column.log_jacobian for column in self._columns)
        self.log_jacobian -= self._field.dimension * np.log(root.diagonal()).sum()

        self.mean, self._unexplained = np.zeros(linear.shape), linear
        direction, previous = self.mean, np.inf
        for _ in range(self.MEAN_STEPS):
            step = self.solve(self._unexplained)[0]
            if not (energy := np.vdot(step, self._unexplained)) > 1e-12:
                break
            direction = step + energy / previous * direction
            bent = self._times_precision(direction)
            length, previous = energy / np.vdot(direction, bent), energy
            self.mean, self._unexplained = self.mean + length * direction, self._unexplained - length * bent

    def _times_precision(self, x: np.ndarray) -> np.ndarray:
        return self._dependence @ np.stack([self._links @ row for row in x]) + np.einsum("ijn,jn->in", self._blocks, x)

    def _joined(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        offsets, fillers = zip(*parts, strict=True)
        return self._mixing @ np.concatenate(offsets), np.concatenate(fillers, axis=1)

    def solve(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._joined([c.solve(row) for c, row in zip(self._columns, self._mixing.T @ vector, strict=True)])

    # The standard coordinates are rotated back, so that no eigenvector's sign or rank reaches them.
    def whiten(self, offset: np.ndarray, filler: np.ndarray) -> np.ndarray:
        parts = zip(self._columns, self._unmixing @ offset, filler.T, strict=True)
        return (self._rotation @ [column.whiten(row[None], own[:, None]) for column, row, own in parts]).ravel()

    def colour(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self._rotation.T @ standard.reshape(self.mean.shape)
        return self._joined([column.colour(row) for column, row in zip(self._columns, rows, strict=True)])

    def mismatch(self, standard: np.ndarray) -> float:
        """How far the log density of the field that ``standard`` gives is off. Jumps pay for its changes."""
        offset, filler = self.colour(standard)
        energy = np.vdot(offset, self._times_precision(offset)) + np.square(filler).sum() - standard @ standard
        return energy / 2 - np.vdot(offset, self._unexplained)


Approximation = Conditional | Decoupled
