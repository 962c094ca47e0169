"""The spatial and the unstructured part of a BYM-type effect."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.data.term_rows import EFFECT
from mbym_jax.distributions.base import joint_form
from mbym_jax.distributions.fields.constrained import ConstrainedField
from mbym_jax.distributions.fields.field import Field
from mbym_jax.errors import InputError, first_few
from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.models.terms.term import Term
from mbym_jax.results.effects import level_labels
from mbym_jax.results.integration.priors import hyperparameters_of
from mbym_jax.results.result import Result
from mbym_jax.sampling.devices import on_host


def terms_with_parts(fit: Result) -> list[str]:
    """The names of the BYM-type terms."""
    return [term.name for term in fit.model.terms if term.structure.has_parts]


def name_with_parts(fit: Result, name: str | None) -> str:
    """``name`` if that term has parts, or without one the only term that has."""
    names = terms_with_parts(fit)
    if name is not None and fit.term(name).name not in names:
        raise InputError(f'the term "{name}" is all of one kind, so it has no spatial and unstructured parts.')
    if not names and fit.term_names == [EFFECT]:
        raise InputError("this model's effect is all of one kind, so it has no spatial and unstructured parts.")
    if not names:
        raise InputError(
            "no term of this model has spatial and unstructured parts, as bym2() does. effects() gives each term."
        )
    if name is None and len(names) > 1:
        raise InputError(f"several terms have parts, so name one of {first_few(names, 32)}.")
    return name or names[0]


def effect_parts(fit: Result, name: str) -> pd.DataFrame:
    """Posterior means of the spatial part ``F A`` and the unstructured part ``V B``, for each level of a term."""
    term, variables = next(term for term in fit.model.terms if term.name == name), fit.thinned_variables(200)
    values = hyperparameters_of(
        term, {key: draws[0] for key, (_, draws) in variables.items() if key not in fit.term_names}
    )
    # ``order`` has the place in the model's effect of each stored value.
    order, stored = term.stored(np.arange(term.size)).ravel(), variables[name][1].reshape(-1, term.size)
    effects = stored[:, np.argsort(order)].reshape(-1, *term.shape)
    spatial = _spatial_part(term, values, effects)
    parts = {"spatial": spatial, "unstructured": effects.mean(axis=0, dtype=float) - spatial}
    table = pd.DataFrame(level_labels(fit.posterior[name], np.arange(term.size)))
    table = table.assign(**{key: part.ravel()[order] for key, part in parts.items()})
    return table.iloc[np.argsort(order)].reset_index(drop=True) if name == EFFECT else table


def _spatial_part(term: Term, values: dict[str, np.ndarray], effects: np.ndarray) -> np.ndarray:
    """The mean of ``F A`` over draws of ``Z`` ``(draw, *term.shape)``, which is all that is stored.

    Given ``Z``, ``F`` is Gaussian with the precision ``I (x) S + A (B'B)^-1 A' (x) I``. A second factor multiplies the
    covariances of both parts alike, so each of its levels is split on its own.
    """
    with on_host():
        forms = jax.device_get(jax.jit(jax.vmap(lambda draw: joint_form(term.factors(draw)[0])))(values))
    field, identity, spatial = term.structure.field, np.eye(term.shape[0]), np.zeros(term.shape)
    factor = SparseCholesky(field.structure + sparse.eye_array(field.n))
    entries, on_diagonal = factor.upper.data.copy(), factor.upper.indptr[1:] - 1
    for loading, noise, draw in zip(forms.field_loading, forms.noise_loading, effects, strict=True):
        gain = loading @ np.linalg.inv(noise.T @ noise + 1e-8 * np.trace(loading.T @ loading) * identity)
        # Along these axes the columns of F are independent, with the precisions S + strength I.
        strengths, axes = np.linalg.eigh(gain @ loading.T)
        for strength, axis in zip(np.maximum(strengths, 1e-8), axes.T, strict=True):
            entries[on_diagonal] = field.product.diagonal + strength
            factor.refactor(entries)
            constrain = _conditioning(field, factor)
            for level, effect in enumerate(draw.swapaxes(0, 1).astype(float)):
                free = factor.solve(axis @ gain @ effect)
                mean = constrain(free, axis @ term.structure.field_sums(effect, loading))
                spatial[:, level] += np.outer(axis @ loading, mean) / len(effects)
    return spatial


def _conditioning(field: Field, factor: SparseCholesky) -> Callable[[np.ndarray, float], np.ndarray]:
    """From a mean under the precision of ``factor`` to the mean given that the field's sums have some total."""
    if isinstance(field, ConstrainedField):
        rows = field.directions.rows
        responses = np.array([factor.solve(row) for row in rows])
        return lambda free, total: free - np.linalg.solve(rows @ responses.T, rows @ free - total) @ responses
    indicator, response = field.groups.indicator, factor.solve(field.groups.member * 1.0)
    return lambda free, total: free - response * ((indicator @ free - total) / (indicator @ response) @ indicator)
