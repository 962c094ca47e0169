"""How far the log of our joint density lies above R-INLA's, which is what its marginal likelihood leaves out.

Both are taken in orthonormal coordinates of the constraints, and give a flat direction the density 1. R-INLA's
normalising constants are those of the function ``extra`` in its ``inla.c``. Whatever is not listed here is not known.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import integrate

from mbym_jax.distributions.fields.field import Field, generic_field
from mbym_jax.distributions.form import LOG_2PI
from mbym_jax.errors import InputError
from mbym_jax.inla.read.saved_fit import OmittedConstants, SavedFit
from mbym_jax.inla.translate.factors import PlannedFactor
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.rows import InlaRows
from mbym_jax.inla.translate.source.term import WITH_PARTS
from mbym_jax.models.priors.internal import FORMS, read_log_density, table_of

# R-INLA never takes the determinant of these models' fixed matrices, nor of a group's walk or graph.
WITHOUT_DETERMINANT = ("iid", "besag", "rw1", "rw2", "generic0", "bym", "bym2", "generic2")
# It does for these, whose determinants have a parameter.
WITH_DETERMINANT = ("ar1", "generic1", "besagproper", "besagproper2")
KNOWN_GROUPS = ("iid", "ar1", "exchangeable", "rw1", "rw2", "besag")
# Its likelihoods of these families are normalised.
WHOLE_FAMILIES = (
    *("poisson", "negative_binomial", "binomial", "beta_binomial", "gaussian", "gamma", "beta"),
    *("hurdle_poisson", "zero_inflated_poisson", "zero_inflated_negative_binomial"),
    *("hurdle_negative_binomial", "lognormal"),
)
# What each named prior integrates to. pc.cor0 gives each sign of the correlation the whole probability.
PRIOR_MASSES = {
    **dict.fromkeys(("normal", "gaussian", "loggamma", "logitbeta", "betacorrelation", "logtnormal"), 1.0),
    **dict.fromkeys(("logtgaussian", "pcprec", "pcmgamma", "pccor1"), 1.0),
    "pccor0": 2.0,
}


def omitted_constants(
    saved: SavedFit, rows: InlaRows, stated_weights: np.ndarray, plans: Sequence[TermPlan]
) -> OmittedConstants:
    """Work them out for a translation, or say why they are not known. ``stated_weights`` are those of ``inla()``."""
    parameters = [("the family", parameter) for of_family in rows.parameters for parameter in of_family]
    for plan in plans:
        parameters += [(str(plan.source), parameter) for parameter in plan.parameters]
        parameters += [(str(copy), parameter) for copy, parameter in plan.copies]
    try:
        _check_all_planned(saved, plans)
        amounts = {"the likelihood": _of_likelihood(rows, stated_weights)}
        amounts |= {str(plan.source): _of_term(plan) for plan in plans}
        for owner, parameter in parameters:
            if parameter.is_free:
                amounts[f"the prior of {parameter.name} in {owner}"] = _of_prior(parameter)
    except InputError as error:
        return OmittedConstants(unknown=str(error))
    return OmittedConstants(tuple(amounts.items()))


def _unknown(what: str) -> InputError:
    return InputError(f"the constant that R-INLA gives {what} is not known here")


def _check_all_planned(saved: SavedFit, plans: Sequence[TermPlan]) -> None:
    planned = {plan.source.name for plan in plans} | {copy.name for plan in plans for copy, _ in plan.copies}
    for term in saved.terms:
        if term.name not in planned:
            raise _unknown(f"the term {term}")


def _of_likelihood(rows: InlaRows, stated_weights: np.ndarray) -> float:
    """Only a Gaussian ``scale`` that is held as weights changes it: R-INLA has its logarithm in each row."""
    seen = ~np.isnan(rows.response)
    for at, family in enumerate(rows.families):
        if family.name not in WHOLE_FAMILIES:
            raise _unknown(f"the {family.title} family")
        chosen = seen & (rows.outcome == at)
        whole = {"expected": [rows.response], "trials": [rows.response, rows.exposure]}.get(family.exposure, [])
        if any((values[chosen] % 1).any() for values in whole):
            raise _unknown("counts or trials that are not whole")
    weights = np.broadcast_to(stated_weights.ravel() if stated_weights.size else 1.0, seen.shape)
    seen &= weights > 0
    is_lognormal = np.array([family.name == "lognormal" for family in rows.families])[rows.outcome]
    if (rows.weights != weights)[seen & is_lognormal].any():
        raise _unknown("a lognormal with a scale")
    return -float(weights[seen] @ np.log(rows.weights[seen] / weights[seen])) / 2


def _check_known(plan: TermPlan) -> None:
    term = plan.source
    if term.model not in (*WITHOUT_DETERMINANT, *WITH_DETERMINANT):
        raise _unknown(f'the model "{term.model}" of {term}')
    if term.halves is not None or plan.factors[0].structure == "both_parts":
        raise _unknown(f"{term} with both of its halves")
    if term.group is not None and term.group.model not in KNOWN_GROUPS:
        raise _unknown(f"{term} with its group model")
    if term.sums is not None:
        is_general = any(factor.constraints is not None and factor.structure != "generic0" for factor in plan.factors)
        if (
            is_general
            or term.totals is not None
            or (term.mode is not None and not term.mode_obeys(term.at_every_node(term.sums)))
        ):
            raise _unknown(f"{term} with its extraconstr")


def _fixed_field(factor: PlannedFactor) -> Field | None:
    if factor.structure == "generic2":
        return generic_field(factor.matrix, factor.options.get("sum_to_zero", False))
    return factor.fixed_field


def _of_term(plan: TermPlan) -> float:
    """Add up the determinants of its fixed matrices, and what R-INLA's count of ``log(2 pi) / 2`` is off by."""
    _check_known(plan)
    term, fields = plan.source, [_fixed_field(factor) for factor in plan.factors]
    ranks = [factor.rank if field is None else field.rank for factor, field in zip(plan.factors, fields, strict=True)]
    rank, levels = math.prod(ranks), term.size * term.groups * term.replicates
    total = 0.0
    for at, field in enumerate(fields):
        if field is not None:
            total += math.prod(ranks[:at] + ranks[at + 1 :]) * float(field.log_det(None)) / 2

    rankdef = plan.options.get("rankdef", plan.factors[0].options.get("rankdef"))
    stated = rank if rankdef is None else levels - rankdef
    true = rank + levels if term.model in WITH_PARTS else rank
    counted = {"bym2": levels, "bym": (levels + stated) / 2, "generic2": (levels + stated) / 2}.get(term.model, stated)
    total += (counted - true) * LOG_2PI / 2
    return total + sum(_of_options(plan, stated))


def _of_options(plan: TermPlan, stated_rank: float) -> Iterator[float]:
    term = plan.source
    for parameter in plan.parameters:
        if parameter.name.startswith("sigma"):  # our precision is R-INLA's times exp(shift)
            yield stated_rank * parameter.shift / 2
    if plan.factors[0].options.get("constraint") == "joint":  # whose row is over twice as many nodes as ours
        yield -term.replicates * math.log(2) / 2
    if not term.model.startswith("besagproper"):  # whose determinant has the diagonal too
        # A diagonal too small to be translated lowers R-INLA's density by its mean square.
        lacks_it = np.arange(len(term.mean)) % term.width >= (term.size if "diagonal" in plan.options else 0)
        yield term.diagonal * float((term.mean**2 + term.sd**2)[lacks_it].sum()) / 2


def _of_prior(parameter: InlaParameter) -> float:
    """R-INLA takes an expression or a table as it stands, and we make it integrate to 1 unless it is flat."""
    text = parameter.hyper.prior
    if not text.startswith(FORMS):
        name = text.lower().replace(".", "")
        if parameter.prior() == "flat" and name in ("flat", "normal", "gaussian"):
            return 0.0
        if parameter.prior() == "flat" or name not in PRIOR_MASSES:
            raise _unknown(f'the prior "{text}" on the {parameter.hyper.name}')
        return -math.log(PRIOR_MASSES[name])
    log_density = read_log_density(text)
    if parameter.prior() == "flat":
        return float(parameter.scale.log_slope(parameter.shift) - log_density(np.zeros(1), np)[0])
    theta = np.sinh(np.linspace(-7, 7, 20_001))
    if text.startswith("table"):
        knots, _ = table_of(text)
        theta = np.linspace(knots[0], knots[-1], len(theta))
    values = log_density(theta, np)
    values = np.where(np.isfinite(values), values, -np.inf)
    return -float(values.max() + np.log(integrate.trapezoid(np.exp(values - values.max()), theta)))
