"""Draws from a model's prior, and responses given parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro import handlers

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.predictor import Variables, points_of
from mbym_jax.errors import InputError
from mbym_jax.models.latent_gaussian import HANDLERS
from mbym_jax.models.model import Model
from mbym_jax.models.priors.parameters import Report


class PriorDraws(NamedTuple):
    """Reported parameters with their dimensions, and the model's effect ``(draw, *shape)``."""

    dims: dict[str, tuple[str, ...]]
    parameters: dict[str, np.ndarray]
    effect: np.ndarray

    def variables(self, model: Model) -> Variables:
        """As one chain of ``posterior.nc``."""
        flat = self.effect.reshape(1, len(self.effect), -1)
        spans = zip(model.terms, model.spans, strict=True)
        effects = {term.name: (tuple(term.labels), term.stored(flat[..., span])) for term, span in spans}
        return {name: (self.dims[name], values[None]) for name, values in self.parameters.items()} | effects


def check_can_simulate(model: Model) -> None:
    """Refuse priors that cannot be drawn from."""
    if model.improper:
        names = [{"beta": "intercept or fixed"}.get(name, name) for name in model.improper]
        fields = [(term.name, part.field) for term in model.terms for part in (term.structure, term.second) if part]
        mends = [f" For {name}, use {field.proper_options}." for name, field in fields if field.flat]
        raise InputError(
            f"the prior of {', '.join(names)} is flat or has no exact draws, so data cannot be simulated from it. "
            'Set proper priors, such as intercept = "normal(0, 1)", and keep the effect scaled and constrained.'
            + "".join(mends)
        )


def draw_prior(model: Model, count: int, rng: np.random.Generator) -> PriorDraws:
    """Exact, independent draws. JAX must be in double precision."""
    check_can_simulate(model)
    dims = {}

    def one(key: Array) -> tuple[dict[str, Array], Array]:
        values, effect = handlers.seed(model, key)()
        report = model.report(values)
        dims.update({name: entry[0] for name, entry in report.items()})
        return {name: entry[1] for name, entry in report.items()}, effect

    keys = jax.random.split(jax.random.key(int(rng.integers(2**31))), count)
    with HANDLERS:
        parameters, effect = jax.device_get(jax.jit(jax.vmap(one))(keys))
    return PriorDraws(dims, {name: parameters[name] for name in dims}, effect)


def draw_hyperprior(model: Model, count: int, seed: int = 0) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Draws ``(1, draw, ...)`` of the hyperparameters whose prior is proper, with their dimensions."""
    dims = {}

    def statements() -> Report:
        report: Report = {}
        for term in model.terms:
            proper = [group for group in term.groups if not group.improper]
            # Some of what a structure reports takes all of its hyperparameters.
            report |= term.report(term.sampled(proper), proper if term.improper else None)
        for group in model.extra:
            report |= {} if group.improper else group.report(group.sample())
        return report

    def one(key: Array) -> dict[str, Array]:
        report = handlers.seed(statements, key)()
        dims.update({name: entry[0] for name, entry in report.items()})
        return {name: entry[1] for name, entry in report.items()}

    with jax.enable_x64(True), HANDLERS:
        drawn = jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(seed), count)))
    return {name: (dims[name], drawn[name][None]) for name in dims}


def draw_prior_responses(model: Model, dataset: Dataset, prior: PriorDraws, rng: np.random.Generator) -> np.ndarray:
    """A response ``(draw, row)`` for each of the prior's draws."""
    count = len(prior.effect)
    eta = points_of(dataset).predictor(prior.variables(model), np.arange(len(dataset.area)))[:, 0].T
    extra = {name: np.reshape(prior.parameters[name], (count, -1)) for name in model.family.parameter_names}
    return model.family.draw(rng, eta, extra, dataset)
