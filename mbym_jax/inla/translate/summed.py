"""The factors for R-INLA's models whose precision is a weighted sum of matrices, each with its parameters."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy import sparse

from mbym_jax.errors import first_few
from mbym_jax.inla.read.names import LOG, LOGIT, PLAIN, SD, correlation_scale
from mbym_jax.inla.read.saved_fit import Hyper
from mbym_jax.inla.translate.factors import PlannedFactor, proper_options
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.source.term import InlaTerm
from mbym_jax.inla.translate.translation import Keyword
from mbym_jax.models.priors.internal import InternalScale
from mbym_jax.models.priors.ranges import scale_between
from mbym_jax.models.terms.summed.series import seasonal_precision

# In the parameters of iidkd's prior, this stands for the entry of the identity.
AS_IDENTITY = 2.0**20


def named(term: InlaTerm, hyper: list[Hyper], scales: dict[str, InternalScale]) -> list[InlaParameter]:
    """Give R-INLA's hyperparameters our names, in their order."""
    if len(hyper) != len(scales):
        raise unsupported(f"{term} with the hyperparameters {first_few(one.name for one in hyper)}")
    return [InlaParameter(name, scale, theirs) for (name, scale), theirs in zip(scales.items(), hyper, strict=True)]


def _factor(term: InlaTerm, structure: str, scales: dict[str, InternalScale], **options: Keyword) -> PlannedFactor:
    factor = PlannedFactor(structure, term.size, proper_options(term.constr) | options, constraints=term.sums)
    factor.sources, factor.parameters = dict(term.matrices), named(term, term.hyper, scales)
    return factor


def partial_autocorrelations(order: int) -> dict[str, InternalScale]:
    """Name them, for an autoregression of this order."""
    return {f"pacf{lag}": correlation_scale(2) for lag in range(1, order + 1)}


def _rankdef(term: InlaTerm) -> dict[str, int]:
    stated = term.constr + (0 if term.sums is None else term.sums.shape[0]) if term.rankdef is None else term.rankdef
    return {"rankdef": stated} if stated or term.constr or term.sums is not None else {}


def _ar(term: InlaTerm) -> PlannedFactor:
    order = len(term.hyper) - 1
    return _factor(term, "ar", {"sigma": SD, **partial_autocorrelations(order)}, order=order, **_rankdef(term))


def _slm(term: InlaTerm) -> PlannedFactor:
    rho = scale_between(term.options["rho_min"], term.options["rho_max"])
    factor = _factor(term, "slm", {"sigma": SD, "rho": rho}, **term.options, normalised=True)
    factor.parameters[1] = factor.parameters[1]._replace(reported_scale=LOGIT)
    return factor


def _spde2(term: InlaTerm) -> PlannedFactor:
    if term.hyper and term.hyper[0].prior == "pcmatern range":
        return _factor(term, "spde2", {"range": LOG, "sigma": LOG}, range_sigma=True, normalised=True)
    return _factor(term, "spde2", {f"theta{at + 1}": PLAIN for at in range(len(term.hyper))}, normalised=True)


def _generic3(term: InlaTerm) -> PlannedFactor:
    scales = {f"tau{name[1:]}": LOG for name in term.matrices} | {"tau": LOG}
    factor = _factor(term, "generic3", scales, normalised=True)
    factor.usual = sparse.csr_array(sum(term.matrices.values()))
    return factor


def _z(term: InlaTerm) -> PlannedFactor:
    """R-INLA's diagonal is on ``Z z`` as well as on ``z``, and is in the determinant."""
    assert term.matrix is not None
    weights = term.matrices.pop("Z")
    if not term.diagonal and term.totals is None:
        factor = _factor(term, "generic0", {"sigma": SD})
        factor.matrix = term.matrix
        return factor
    if term.group is not None and term.group.model != "iid":
        raise unsupported(f"a z model with both a group model and constraints or a diagonal, {term}")
    factor = _factor(term, "generic3", {"tau1": LOG}, normalised=True)
    factor.sources["C1"] = term.matrix
    if term.diagonal:
        factor.sources["C2"] = sparse.csr_array(sparse.eye_array(term.size) + weights.T @ weights)
        factor.priors["tau2"], term.diagonal = term.diagonal, 0.0
    return factor


def _correlated(term: InlaTerm) -> PlannedFactor:
    order = int(term.options["order"])
    pairs = list(combinations(range(1, order + 1), 2))
    if term.model == "iidkd":
        scales = {f"theta{at + 1}": PLAIN for at in range(order + len(pairs))}
        factor = _factor(term, "iidkd", scales, order=order, report_theta=True, **_rankdef(term))
    else:
        scales = {f"sigma{j}": SD for j in range(1, order + 1)} | {
            f"rho{j}_{k}": correlation_scale(2) for j, k in pairs
        }
        factor = _factor(term, "iidkd", scales, order=order, **_rankdef(term))
    prior = term.hyper[0]
    if not prior.prior.lower().startswith("wishart") or any(one.fixed_at is not None for one in term.hyper):
        raise unsupported(f"an {term.model} with a fixed hyperparameter, or without its Wishart prior, {term}")
    numbers = prior.param[: len(scales) + 1]
    numbers = np.where(numbers == AS_IDENTITY, np.arange(len(numbers)) <= order, numbers)
    factor.priors["precision"] = f"wishart({', '.join(f'{number:.12g}' for number in numbers)})"
    factor.parameters = [parameter._replace(has_own_prior=False) for parameter in factor.parameters]
    return factor


def seasonal_matrix(term: InlaTerm) -> sparse.csr_array:
    """Return the structure of a ``seasonal``. R-INLA takes its scale from the whole periods alone."""
    period = int(term.options["period"])
    matrix = seasonal_precision(term.size, period)
    if not term.scale:
        return matrix
    whole = seasonal_precision(term.size // period * period, period).toarray()
    values, vectors = np.linalg.eigh(whole)
    variances = vectors[:, period - 1 :] ** 2 @ (1 / values[period - 1 :])
    return matrix * np.exp(np.log(variances).mean())


SUMMED: dict[str, Callable[[InlaTerm], PlannedFactor]] = {
    **dict.fromkeys(("iid2d", "iid3d", "iid4d", "iid5d", "iidkd"), _correlated),
    "ar": _ar,
    "slm": _slm,
    "spde2": _spde2,
    "generic3": _generic3,
    "z": _z,
}
