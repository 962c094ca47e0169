"""The log posterior of a translation, as a density of R-INLA's thetas and of its nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density

from mbym_jax.inla.translate.writing import write_translation
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare


def log_marginal(term, values, event):
    """Of an effect with two parts, the spatial one is integrated out. The density is Gaussian in it."""
    law = term.distribution(values)
    if not term.structure.has_parts:
        return law.log_prob(event).sum()
    basis = term.structure.field.basis.toarray()

    def joint(u):
        return law.log_prob(
            jnp.stack([event, (basis @ u.reshape(basis.shape[1], -1)).reshape(event.shape)], axis=1)
        ).sum()

    zero = jnp.zeros(basis.shape[1] * event.size // len(basis))
    value, slope, curve = jax.jit(lambda u: (joint(u), jax.grad(joint)(u), -jax.hessian(joint)(u)))(zero)
    return value + (slope @ np.linalg.solve(curve, slope) - np.linalg.slogdet(curve)[1]) / 2


class Written:
    """A translation that has been written out as a config, and read again."""

    def __init__(self, translation, folder):
        self.translation, self.problem = translation, prepare(read_config(write_translation(translation, folder)))
        self.model = self.problem.model
        trace = handlers.trace(handlers.substitute(self.model.hyperparameters, substitute_fn=self._at_zero)).get_trace()
        self._sites = {name: site["fn"] for name, site in trace.items() if not site["is_observed"]}

    @staticmethod
    def _at_zero(site):
        if site["type"] == "sample" and not site["is_observed"]:
            return biject_to(site["fn"].support)(jnp.zeros(site["fn"].shape()))

    def _hyperparameters(self, point):
        """Returns our values at unconstrained coordinates, and their log prior there."""
        given, log_jacobian = {}, 0.0
        for name, law in self._sites.items():
            count, transform = int(np.prod(law.shape())), biject_to(law.support)
            free, point = point[:count].reshape(law.shape()), point[count:]
            given[name] = transform(free)
            log_jacobian += transform.log_abs_det_jacobian(free, given[name]).sum()
        assert not len(point)
        statements = handlers.substitute(self.model.hyperparameters, given)
        return statements(), log_density(statements, (), {}, {})[0] + log_jacobian

    def _reported(self, point):
        report = self.model.report(self._hyperparameters(point)[0] | {"beta": jnp.zeros(len(self.translation.fixed))})
        return jnp.array([report[own.variable][1][own.index] for own in self.translation.hyperparameters])

    def theta(self, point):
        pairs = zip(self.translation.hyperparameters, np.asarray(self._reported(point)), strict=True)
        return np.array([own.scale.theta(value) for own, value in pairs])

    def log_posterior(self, point, beta, effects):
        """``beta`` and ``effects`` are R-INLA's, in the order of its summaries."""
        translation, model, dataset = self.translation, self.model, self.problem.dataset
        values, total = self._hyperparameters(point)
        if len(point):
            total -= np.linalg.slogdet(jax.jit(jax.jacfwd(self._reported))(point))[1]
        for own, theta in zip(translation.hyperparameters, self.theta(point), strict=True):
            total += own.scale.log_slope(theta)
        labels = list(translation.fixed.values())
        values["beta"], parts = jnp.array([beta[labels.index(label)] for label in dataset.terms]), []
        for term in model.terms:
            own = next(own for own in translation.effects if own.variable == term.name)
            ours = effects[own.name][own.rows] / (1 if own.loading is None else values[own.loading[0]][0])
            flat = np.zeros(term.size)
            flat[term.stored(np.arange(term.size)).ravel()[own.position]] = ours - own.shift_of(np.arange(len(ours)))
            event = flat.reshape(term.shape).swapaxes(1, 2)
            total += log_marginal(term, values, event if term.second else event[..., 0])
            parts.append(flat)
        total += sum(prior.log_prob(value) for prior, value in zip(model.beta.priors, values["beta"], strict=True))
        effect = jnp.concatenate([np.zeros(0), *parts])
        return float(total + model.log_likelihood(values, effect, model.observations(dataset)))


def spread_of_gaps(by_hand, translation, folder):
    """How far the log posterior of the written config is from R-INLA's plus a constant, at three points."""
    written, random, gaps = Written(translation, folder), np.random.default_rng(2), []
    for _ in range(3):
        point, beta = random.normal(size=len(translation.hyperparameters)), random.normal(size=len(translation.fixed))
        theirs, effects = by_hand.log_posterior(written.theta(point), beta / 3, random)
        gaps.append(written.log_posterior(point, beta / 3, effects) - theirs)
    return np.ptp(gaps)
