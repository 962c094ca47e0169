"""A user's NumPyro model, as the samplers take it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import ImproperUniform, constraints

from mbym_jax.linalg import AnyArray
from mbym_jax.models.latent_gaussian import LatentGaussian
from mbym_jax.models.observations import Observations, Rows
from mbym_jax.models.priors.parameters import Values
from mbym_jax.sampling.devices import quickly
from mbym_jax.traced.latent_sites import EffectSite, LevelsSite
from mbym_jax.traced.linear_part import LinearPart
from mbym_jax.traced.predictors import Predictors
from mbym_jax.traced.reading import SiteTerm
from mbym_jax.traced.roles import UserModel
from mbym_jax.traced.scales import scales_of
from mbym_jax.traced.starts import Starts
from mbym_jax.traced.statements import Arrays, Point


class TracedModel(LatentGaussian):
    """The latent sites are its terms, and the coefficients that enter linearly its fixed effects.

    Every other unknown is a hyperparameter. Its effect holds the terms' effects, and then their fields and noises, from
    which the user's sites are put together. JAX must be in double precision.
    """

    terms: list[SiteTerm]

    def __init__(self, user: UserModel) -> None:
        self.user, starts = user, Starts(user)
        self.reference = starts.reference(held=_may_be_scales(user))
        self._predictors = predictors = Predictors(user, self.reference)
        self._linear = linear = LinearPart(user, predictors, self.reference)
        self.fixed, self.hyper, self.terms = linear.fixed, linear.hyper, linear.terms
        self.lay_out_terms()
        self.size += sum(term.size * term.site.part_count for term in self.terms)

        self.rows, self.row_outcome = np.arange(len(predictors.row_block)), predictors.row_block
        self.design = self.fixed_columns = linear.design
        self.normal_coefficients = np.arange(self.fixed.size)
        self._peaks = predictors.peaks
        self.step_unit = 1.0
        if np.isfinite(self._peaks).all() and np.ptp(self._peaks):
            self.step_unit = float(self._peaks.std())
        self.spread = self.step_unit, self.step_unit
        self.has_extra = bool(predictors.other_sources)
        self.is_linear = linear.is_linear and not predictors.read_by_factors

        in_prior = [name for name in self.hyper.shapes if user.sources[name].all <= set(self.hyper.shapes)]
        self._in_likelihood = [name for name in self.hyper.shapes if name not in in_prior]
        self._in_likelihood += user.names("observed", "factor")
        self._at_hyper = jax.jit(partial(self._values_at, in_prior))
        self._log_likelihood, self._row_derivatives = jax.jit(self._rest), jax.jit(self._derivatives)
        self._hints = self._find_hints(starts)

    def _find_hints(self, starts: Starts) -> dict[str, np.ndarray]:
        """What ``Coordinates`` would read from the priors of a formula's hyperparameters."""
        user, start, rows = self.user, self.hyper.joined(self.reference.free), self.observations()[0]
        eta = quickly(self._predictors)(*self.reference) if user.shapes_of_likelihood else None

        def sizes(hyper: Array) -> Array:
            values, _ = self._at_hyper(hyper)
            loadings = [loading for term in self.terms for loading in term.forms(values)[0][:2] if loading is not None]
            found = [jnp.zeros(0), *map(jnp.diagonal, loadings)]
            if eta is not None:
                _, bend = self.derivatives(rows, eta, values)
                found.append(jnp.zeros(self.row_outcome.max() + 1).at[self.row_outcome].add(abs(bend)) ** -0.5)
            return jnp.concatenate(found)

        def log_prior(hyper: np.ndarray) -> float:
            return float(np.sum(starts.log_priors(user.small.joined(self._free_at(hyper)))))

        long_tailed = {name: np.full(shape, user.found[name].long_tailed) for name, shape in self.hyper.shapes.items()}
        directions, vanishing = scales_of(quickly(sizes), log_prior, start)
        hints = {"start": start, "vanishes": directions, "vanishing": vanishing}
        return hints | {"long_tailed": self.hyper.joined(long_tailed).astype(bool)}

    def _free_at(self, hyper: AnyArray) -> Arrays:
        """With the fixed effects at their reference values."""
        return {**self.reference.free, **self.hyper.split(hyper)}

    def observations(self) -> Observations:
        """Return its one block of rows. ``columns`` holds the observed sites, and ``known`` the rows' usual move."""
        linear, nothing = self._linear, np.zeros(0)
        arrays = {
            "design": np.ascontiguousarray(self.design.T),
            "outcome": self.row_outcome,
            "known": linear.usual_move,
            "response": nothing,
            "constant": nothing,
            "offset": linear.offset,
            "place": self.rows.astype(np.int32),
            "columns": self._predictors.observed,
            "peak": None if np.isnan(self._peaks).all() else self._peaks,
        }
        return (Rows(**jax.device_put(arrays), reads=self.reads(self.rows)),)

    def fixed_effects(self) -> Values:
        if not self.fixed.size:
            return {"beta": jnp.zeros(0)}
        beta = _flat("fixed", {"start": self.fixed.joined(self.reference.free)})
        sites = self.user.shifted({**self.reference.free, **self.fixed.split(beta)}, self.reference.shifts)
        numpyro.factor("fixed prior", sum(sites[name].log_density() for name in self.fixed.shapes))
        return {"beta": beta}

    def hyperparameters(self) -> Values:
        values, log_prior = self._at_hyper(_flat("hyper", self._hints) if self.hyper.size else jnp.zeros(0))
        numpyro.factor("hyperprior", log_prior)
        return values

    def _values_at(self, in_prior: Sequence[str], hyper: Array) -> tuple[Values, Array]:
        sites = self.user.shifted(self._free_at(hyper), self.reference.shifts)
        values: dict[str, Any] = {"hyper": hyper, "log_normaliser": jnp.zeros(()), **self._linear.at(hyper)}
        for term in self.terms:
            values[f"forms/{term.name}"] = term.site.forms(sites[term.site.name].fn, term.copy)
        for site in self.user.latent:
            if isinstance(site, EffectSite):
                values["log_normaliser"] += site.log_normaliser(sites[site.name].fn)
        return values, sum((sites[name].log_density() for name in in_prior), jnp.zeros(()))

    def log_normaliser(self, values: Values) -> Array:
        return values["log_normaliser"]

    def extra_values(self, values: Mapping[str, Any]) -> Values:
        names = ["hyper", "shift", *(f"multipliers/{term.name}" for term in self.terms if term.shifts_rows)]
        return {name: values[name] for name in names if name in values}

    def features(self, extra: Values) -> list[Array]:
        """The terms have features of their own, for the hyperparameters of their priors."""
        if self.is_linear and not self.has_extra:
            return []
        of_terms = frozenset().union(*(self.user.sources[site.name].parents for site in self.user.latent))
        return [extra["hyper"][span] for name, span in self.hyper.spans.items() if name not in of_terms]

    def joined(self, effects: Sequence[Array], parts: Sequence[Array]) -> Array:
        return jnp.concatenate([*effects, *parts])

    def fixed_parts(self, values: Values, observations: Observations) -> list[Array]:
        return [part + values.get("shift", 0.0) for part in super().fixed_parts(values, observations)]

    def derivatives(self, rows: Rows, eta: Array, extra: Values) -> tuple[Array, Array]:
        return self._row_derivatives(rows.columns, rows.known, eta, extra["hyper"])

    def _derivatives(self, observed: Values, move: Array, eta: Array, hyper: Array) -> tuple[Array, Array]:
        """Two parameters of one observation are two rows. Along their usual ``move``, their link is counted too."""
        score_at = jax.grad(lambda eta: self._predictors.log_likelihood(self._free_at(hyper), eta, observed))
        score, change = jax.jvp(score_at, (eta,), (move,))
        return score, change / move

    def point(self, beta: AnyArray, hyper: AnyArray, parts: AnyArray) -> Point:
        """Return the user's sites, from the components' values laid end to end."""
        of_sites, start = {}, 0
        for site in self.user.latent:
            count, size = site.part_count, int(np.prod(site.shape))
            by_copy = parts[start : start + count * size].reshape(site.shape[0], count, *site.shape[1:])
            of_sites[site.name], start = [by_copy[:, at] for at in range(count)], start + count * size
        return Point(self.fixed.split(beta) | self.hyper.split(hyper), of_sites)

    def point_of_draw(self, theta: AnyArray, effect: AnyArray) -> Point:
        """Return the same, from what a sampler records."""
        return self.point(theta[: self.fixed.size], theta[self.fixed.size :], effect[self.levels :])

    def log_likelihood(self, values: Values, effect: Array, observations: Observations) -> Array:
        return self._log_likelihood(values["beta"], values["hyper"], effect[self.levels :], observations[0].columns)

    def _rest(self, beta: Array, hyper: Array, parts: Array, observed: Values) -> Array:
        """The log posterior, less the priors that the statements give and the Gaussians that the terms stand for."""
        point = self.point(beta, hyper, parts)
        sites = self.user.evaluate(point, observed)
        totals = [sites[name].log_density() for name in self._in_likelihood]
        for site in self.user.latent:
            if isinstance(site, LevelsSite):
                totals.append(sites[site.name].log_density() + jnp.square(point.parts[site.name][0]).sum() / 2)
        return sum(totals[1:], totals[0])


def _flat(name: str, hints: Mapping[str, np.ndarray]) -> Array:
    return numpyro.sample(name, ImproperUniform(constraints.real, (), hints["start"].shape), infer=dict(hints))


def _may_be_scales(user: UserModel) -> set[str]:
    """The small sites that have bounds, that another's prior depends on, or that give a likelihood its shape."""
    held = {name for name in user.small.shapes if not user.found[name].is_real}
    for name in user.names("unknown"):
        held |= user.sources[name].parents
    return (held | user.shapes_of_likelihood) & set(user.small.shapes)
