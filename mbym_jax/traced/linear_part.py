"""The predictors of a user's model as ``X beta + offset + the terms' effects``, which hyperparameters may shift."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg.constants import HoldsConstants, viewed
from mbym_jax.models.priors.parameters import Values
from mbym_jax.sampling.devices import quickly
from mbym_jax.traced.latent_sites import LatentSite
from mbym_jax.traced.predictors import Predictors, nudged
from mbym_jax.traced.reading import SiteTerm, areas_of_rows, derivative_matrix
from mbym_jax.traced.roles import UserModel
from mbym_jax.traced.starts import Reference
from mbym_jax.traced.statements import Arrays

# The reference point is moved this far, so that no derivative vanishes there by symmetry.
JITTER = 0.01


class LinearPart(HoldsConstants):
    """It is measured at the ``reference`` point.

    Attributes
    ----------
    fixed, hyper
        The small sites that enter the predictors linearly and do nothing else, and the others.
    design, offset : (row, fixed effect), (row,)
    usual_move : (row,)
        How each predictor answers a rise in all the effects, or 1 where it does not.
    is_linear
        Whether the hyperparameters leave the offset and the terms' loadings alone.
    """

    def __init__(self, user: UserModel, predictors: Predictors, reference: Reference) -> None:
        self._user, self._predictors, rng = user, predictors, np.random.default_rng(0)
        self._point = Reference(nudged(reference.free, rng, JITTER), nudged(reference.shifts, rng, JITTER))
        self._zero = jax.tree.map(np.zeros_like, self._point)
        self._compiled = quickly(lambda point, change: jax.jvp(lambda at: predictors(*at), (point,), (change,)))
        elsewhere = Reference(nudged(reference.free, rng), nudged(reference.shifts, rng))

        columns = {name: self._columns(name, self._point) for name in self._may_be_fixed()}
        self.fixed = user.small.of(
            name
            for name, found in columns.items()
            if found.any() and np.allclose(found, self._columns(name, elsewhere), atol=1e-9 * abs(found).max())
        )
        self.hyper = user.small.of(name for name in user.small.shapes if name not in self.fixed.shapes)
        self.design = np.column_stack(
            [np.zeros((len(predictors.row_block), 0)), *(columns[name] for name in self.fixed.shapes)]
        )

        other_hyper = self.hyper.joined(elsewhere.free)
        self.terms = self._find_terms(self._with_hyper(other_hyper))
        move = self._change(self._point, self._zero._replace(shifts=jax.tree.map(np.ones_like, self._zero.shifts)))
        self.usual_move = np.where(abs(move) > 1e-3 * abs(move).max(), move, 1.0)
        self._read = [
            term.projection.to_sparse() @ self._point.shifts[term.site.name][term.copy].ravel() for term in self.terms
        ]
        offset_at = quickly(lambda hyper: self._offset(hyper, self._multipliers(hyper)))
        self.offset = np.asarray(offset_at(self.hyper.joined(self._point.free)))
        self._offset_moves = not np.allclose(self.offset, offset_at(other_hyper), rtol=1e-9, atol=1e-7)
        self.is_linear = not self._offset_moves and not any(term.shifts_rows for term in self.terms)

    def _may_be_fixed(self) -> list[str]:
        """The small sites on the real line whose priors stand alone, and that reach nothing but the predictors."""
        user, barred = self._user, set(self._predictors.other_sources)
        for name in user.names("unknown"):
            if name in user.small.shapes or user.found[name].effect is not None:
                barred |= user.sources[name].parents
        alone = (name for name in user.small.shapes if user.found[name].is_real and not user.sources[name].parents)
        return [name for name in alone if name not in barred]

    def _with_hyper(self, hyper: np.ndarray | Array) -> Reference:
        return self._point._replace(free={**self._point.free, **self.hyper.split(hyper)})

    def _change(self, point: Reference, direction: Reference) -> np.ndarray:
        return np.nan_to_num(self._compiled(point, direction)[1], posinf=0.0, neginf=0.0)

    def _columns(self, name: str, point: Reference) -> np.ndarray:
        shape = self._user.small.shapes[name]
        steps = ({**self._zero.free, name: step.reshape(shape)} for step in np.eye(int(np.prod(shape))))
        return np.column_stack([self._change(point, self._zero._replace(free=step)) for step in steps])

    def _direction(self, site: LatentSite, copy: int, cells: np.ndarray) -> Arrays:
        of_site = np.zeros(site.shape)
        of_site[copy] = cells.reshape(site.shape[1:])
        return {**self._zero.shifts, site.name: of_site}

    def _slopes(self, point: Reference, site: LatentSite, copy: int, cells: np.ndarray) -> np.ndarray:
        return self._change(point, self._zero._replace(shifts=self._direction(site, copy, cells)))

    def _find_terms(self, elsewhere: Reference) -> list[SiteTerm]:
        matrices = {
            (site, copy): derivative_matrix(
                partial(self._slopes, self._point, site, copy), int(np.prod(site.shape[1:]))
            )
            for site in self._user.latent
            for copy in range(site.shape[0])
        }
        terms = []
        for (site, copy), matrix in matrices.items():
            alike = [other for (its_site, _), other in matrices.items() if its_site.field.n == site.field.n]
            areas = areas_of_rows(alike, site.field.n)
            terms.append(SiteTerm.of(site, copy, matrix, partial(self._slopes, elsewhere, site, copy), areas))
        return terms

    def _multipliers(self, hyper: Array) -> list[Array]:
        free, shifts = self._with_hyper(hyper)
        found = []
        for term in self.terms:
            usual, probe, weights = map(viewed, term.multipliers)
            if weights is None:
                found.append(jnp.asarray(usual))
            else:
                direction = self._direction(term.site, term.copy, probe)
                found.append(
                    weights
                    @ jax.jvp(partial(self._predictors, free), *jax.tree.map(viewed, ((shifts,), (direction,))))[1]
                )
        return found

    def _offset(self, hyper: Array, multipliers: list[Array]) -> Array:
        offset = self._predictors(*self._with_hyper(hyper)) - self.design @ self.fixed.joined(self._point.free)
        for term, of_class, read in zip(self.terms, multipliers, self._read, strict=True):
            offset -= of_class[viewed(term.classes)] * viewed(read)
        return offset

    def at(self, hyper: Array) -> Values:
        """Return each term's multipliers, and the ``shift`` of the offset if the hyperparameters move that."""
        multipliers = self._multipliers(hyper)
        values = {f"multipliers/{term.name}": its for term, its in zip(self.terms, multipliers, strict=True)}
        if self._offset_moves:
            values["shift"] = self._offset(hyper, multipliers) - self.offset
        return values
