"""Whether INLA has the fit's priors. Densities are compared, so the spelling does not matter."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import integrate

from mbym_jax.errors import first_few
from mbym_jax.inla.compare.findings import REMARK, Finding, mismatch, unchecked
from mbym_jax.inla.compare.pairing import is_free, possible_models
from mbym_jax.inla.read import names
from mbym_jax.inla.read.densities import log_density
from mbym_jax.inla.read.names import BESAG_PROPER, FAMILY_SLOTS, GENERIC1, MODELS, Slot
from mbym_jax.inla.read.saved_fit import Hyper, SavedFit, Term
from mbym_jax.models.fixed_effects import WIDE_SD
from mbym_jax.models.priors import named as ours
from mbym_jax.models.priors.parameters import one_for_each
from mbym_jax.results.result import Result
from mbym_jax.sampling.devices import on_host

# If the ratio of two priors has this coefficient of variation under the posterior, changing one for the other moves
# no mean by more than this many sds (Cauchy-Schwarz).
NEGLIGIBLE = 0.03


def _is_object(prior: Any) -> bool:
    return str(prior).startswith("<")


def _log_prior(key: str, prior: Any, kind: ours.Kind, values: np.ndarray) -> np.ndarray:
    with on_host():
        law: Any = ours.parse_prior(key, prior, kind)
        low, high = ours.support_bounds(law)
        inside, density = (low < values) & (values < high), np.full(values.shape, -np.inf)
        density[inside] = 0 if ours.is_flat(law) else law.log_prob(values[inside])
    return density


def largest_move(log_ratio: np.ndarray) -> float:
    """A bound, in sds, on how far reweighting the draws by this ratio moves any mean."""
    if not np.isfinite(log_ratio.max()):
        return np.inf
    weights = np.exp(log_ratio - log_ratio.max())
    return float(weights.std() / weights.mean())


def about_fixed_priors(fit: Result, saved: SavedFit, terms: Mapping[str, str]) -> Iterator[Finding]:
    """Priors that differ are accepted when reweighting the draws from ours to INLA's moves nothing."""
    data, priors, stated = fit.dataset, fit.settings.record()["priors"], saved.setup.get("fixed_priors", {})
    if not terms:
        return
    slopes = [term for term in data.terms if term != "Intercept"]
    given = dict(zip(slopes, one_for_each("fixed", priors.get("fixed"), slopes), strict=True))
    given["Intercept"] = priors.get("intercept")
    beta = fit.posterior["beta"].values.reshape(-1, len(data.terms)).astype(float)
    log_ratio, unlike = np.zeros(len(beta)), []
    wide = np.array([str(given[term]).lower().strip(" ()") == "wide" for term in data.terms])
    for at, term in enumerate(data.terms):
        if term not in terms or not is_free(beta[:, at]):
            continue
        if len(stated.get(terms[term], ())) != 2 or _is_object(given[term]):
            yield unchecked("the priors of fixed effects")
            wide[at] = False
            continue
        mean, precision = stated[terms[term]]
        own = -precision * (beta[:, at] - mean) ** 2 / 2
        own -= 0 if wide[at] else _log_prior("fixed", given[term], ours.REAL, beta[:, at])
        log_ratio += own
        if wide[at] or not np.ptp(own) < 1e-6:
            theirs = f"normal({mean:g}, {precision**-0.5:.5g})" if precision else "flat"
            unlike.append((-np.ptp(own), f"{term} has {theirs} in INLA and {given[term]} in the fit"))
    if wide.any():
        # The wide terms keep their margin of N(0, sd^2 n (X'X)^-1).
        design, size = data.design[data.informative], fit.family.spread(data)[0]
        triangle = np.asarray(np.linalg.qr(np.hstack([design[:, ~wide], design[:, wide]]), mode="r"))
        triangle = triangle[-wide.sum() :, -wide.sum() :]
        log_ratio += np.square(beta[:, wide] @ triangle.T / (WIDE_SD * size)).sum(axis=1) / (2 * len(design))
    if unlike:
        listed = "; ".join(text for _, text in sorted(unlike)[:4]) + " and more" * (len(unlike) > 4)
        if (move := largest_move(log_ratio)) <= NEGLIGIBLE:
            bound = f"Reweighting the draws shows that this moves no mean by more than {max(move, 0.001):.3f} sd."
            yield Finding(REMARK, f"The priors of fixed effects differ harmlessly: {listed}. {bound}")
        else:
            yield mismatch(f"Other priors: {listed}.")


def about_hyperpriors(fit: Result, saved: SavedFit, partner: Term | None) -> Iterator[Finding]:
    """Those of the family and of a built-in model. A model written in R has them as code."""
    model = fit.settings.model
    if not saved.setup:
        yield unchecked("the hyperpriors")
        return
    family = {names.FAMILIES.get(name.lower(), name.lower()) for name in saved.setup["family"]}
    if list(family) == [model.family] and model.family in FAMILY_SLOTS:
        for hypers in saved.setup["family_hyper"]:
            yield from _about_hyperprior(fit, FAMILY_SLOTS[model.family], hypers[0]) if hypers else ()
    for name in possible_models(saved, partner, model.latent) if partner else ():
        assert partner is not None
        slots = MODELS[name].slots
        if len(partner.hyper) != len(slots):
            yield unchecked("the hyperpriors")
            continue
        if name == BESAG_PROPER and partner.hyper[1].fixed_at is None:
            yield mismatch(
                "Other priors: besagproper has independent priors on tau and d. It is Leroux's model with "
                "alpha = 1 / (1 + d) and sigma^2 = alpha / tau, but no priors on sigma and alpha repeat those."
            )
            continue
        for slot, hyper in zip(slots, partner.hyper, strict=True):
            if name == BESAG_PROPER and slot.ours == "sigma":
                slot = _shifted(slot, np.logaddexp(0, partner.hyper[1].fixed_at or 0))
            if slot.ours == "h2" and hyper.fixed_at is None:
                slot = Slot(slot.label, "tau_u", names.LOG)  # R-INLA reports h2, and puts the prior on tau_u
            bound = partner.options.get("constr") or "extraconstr" in (partner.written or ())
            yield from _about_hyperprior(fit, slot, hyper, name == GENERIC1 and bool(bound))


def _shifted(slot: Slot, shift: float) -> Slot:
    value, log_slope, theta = slot.scale
    return slot._replace(scale=names.Scale(lambda x: value(x + shift), log_slope, lambda own: theta(own) - shift))


def _about_hyperprior(fit: Result, slot: Slot, hyper: Hyper, unconstrained: bool = False) -> Iterator[Finding]:
    """``unconstrained`` says that INLA leaves the determinant as it is under a constraint."""
    settings, key, outcomes = fit.settings, slot.ours, fit.dataset.outcomes
    every = fit.posterior[key].values.reshape(-1, fit.posterior[key][0, 0].size).astype(float)
    given = one_for_each(key, settings.record()["priors"].get(key, "no prior of its own"), outcomes[: every.shape[1]])
    for draws, prior in zip(every.T, given, strict=True):
        if hyper.fixed_at is not None:
            value = float(slot.scale.value(np.float64(hyper.fixed_at)))  # type: ignore[arg-type]
            if is_free(draws) or not np.isclose(draws[0], value, rtol=1e-3, atol=1e-4 * (key in ("phi", "alpha"))):
                yield mismatch(f"Other priors: {key} is fixed at {value:.5g} in INLA, and has {prior} in the fit.")
            continue
        unlike = f"Other priors: {key} has {_in_words(hyper, key)} in INLA and {prior} in the fit."
        if not is_free(draws):
            yield mismatch(unlike)
            continue
        # A prior can differ where it keeps our draws from going, so the range is taken wider than theirs.
        low, high = np.quantile(slot.scale.theta(draws), [0.005, 0.995])
        theta = np.linspace(low - (high - low) / 10, high + (high - low) / 10, 200)
        theirs = log_density(hyper, theta)
        if _is_object(prior) or (theirs is None and ":" in hyper.prior) or hyper.prior == "pc":
            yield unchecked(f"the prior of {key}")
            continue
        if theirs is None:
            yield mismatch(unlike)
            continue
        values = slot.scale.value(theta)
        gap = theirs - _log_prior(key, prior, _kind(fit, key), values) - slot.scale.log_slope(theta)
        tilt = np.zeros(len(theta))
        if key == "alpha":
            own = settings.model.determinant == "unconstrained" and bool(settings.model.sum_to_zero)
            tilt = (unconstrained - own) * np.log1p(-values) / 2
        shown = ~np.isnan(theirs) if hyper.prior.startswith("table") and key == "phi" else slice(None)
        if not _is_constant((gap + tilt)[shown]):
            if not _is_constant(gap[shown]):
                yield mismatch(unlike)
            if tilt.any():
                yield mismatch(
                    f'Another determinant: INLA has what amounts to determinant = "{"un" * unconstrained}constrained", '
                    "and the fit has not. The two differ by a factor sqrt(1 - alpha) in the prior of alpha."
                )


def _is_constant(log_ratio: np.ndarray) -> bool:
    """A log ratio within a range of ``2 c`` gives weights with a coefficient of variation of at most about ``c``."""
    return bool(len(log_ratio) and np.isfinite(log_ratio).all() and np.ptp(log_ratio) <= 2 * NEGLIGIBLE)


def _kind(fit: Result, key: str) -> ours.Kind:
    if key in ("phi", "alpha"):
        return ours.proportion(fit.dataset.graph) if key == "phi" else ours.dependence(-1)
    return ours.POSITIVE if key == "size" else ours.PRECISION if key.startswith("tau") else ours.SCALE


def _in_words(hyper: Hyper, key: str) -> str:
    """INLA's prior as a config would have it, where it can."""
    kind, numbers = hyper.prior.partition(":")[0][:30], list(hyper.param)
    x = np.linspace(-12, 12, 961)
    if kind == "table" and key == "phi" and (density := log_density(hyper, x)) is not None:
        mass = integrate.cumulative_trapezoid(np.nan_to_num(np.exp(density - np.nanmax(density))))
        return f"a prior with P(phi < 0.5) = {mass[479] / mass[-1]:.3f} (which depends on the graph too)"
    if kind in ("table", "expression"):
        return f"a prior given as {'a table' if kind == 'table' else 'an expression'}"
    if kind in ("normal", "gaussian") and key in ("phi", "alpha") and len(numbers) == 2 and numbers[1] > 0:
        kind, numbers = "logit_normal", [numbers[0], numbers[1] ** -0.5]
    gamma = "gamma" if key.startswith(("tau", "size")) else "gamma_precision"
    kind = {"pc.prec": "pc", "loggamma": gamma, "logitbeta": "beta", "flat": "flat on theta"}.get(kind, kind)
    return kind + f"({', '.join(f'{value:g}' for value in numbers)})" * bool(numbers)


def repeated_priors(
    inla: Mapping[str, np.ndarray],
    prior: Mapping[str, np.ndarray],
    mcmc: Mapping[str, np.ndarray],
    index_in_doubt: bool,
) -> Iterator[str]:
    """Hyperparameters whose quartiles in INLA are those of their prior."""

    def like_prior(draws: np.ndarray, name: str) -> bool:
        own, before = (np.quantile(values, [0.25, 0.5, 0.75]) for values in (draws, prior[name]))
        width = before[2] - before[0]
        return abs(own[1] - before[1]) < 0.3 * width and own[2] - own[0] > 0.7 * width

    repeated = [name for name in inla if name in prior and like_prior(inla[name], name)]
    if missed := [name for name in repeated if not like_prior(mcmc[name], name)]:
        hint = " The data may not be reaching INLA's effect, so check its index." if index_in_doubt else ""
        yield f"INLA's posterior of {first_few(missed)} merely repeats the prior, and the fit's does not.{hint}"
    if both := [name for name in repeated if name not in missed]:
        yield f"The data say little about {first_few(both)}: in both fits, the posterior is near the prior."
