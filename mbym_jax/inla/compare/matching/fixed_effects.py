"""Which of R-INLA's fixed effects is which of the fit's, and whether their columns and priors are the same."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpyro import distributions as dist

from mbym_jax.data.dataset import Dataset
from mbym_jax.inla.compare.matching.densities import NEGLIGIBLE, largest_move
from mbym_jax.inla.compare.matching.findings import REMARK, Finding, mismatch
from mbym_jax.inla.compare.matching.rows import differences, unlike
from mbym_jax.models.fixed_effects import Wide
from mbym_jax.models.model import Model
from mbym_jax.models.priors.named import Prior
from mbym_jax.models.priors.parameters import log_densities, one_for_each
from mbym_jax.results.result import Result

# A call that only says how a column is coded, with any arguments after the column.
_CODING = re.compile(r"(?<![\w.])(?:C|factor|as\.factor|relevel)\(([^(),]*)(?:,(?:[^()]|\([^()]*\))*)?\)")


def _spellings(term: str) -> list[tuple[str, ...]]:
    """Reduce a name, ever more loosely, to what R and formulaic share: ``PERIOD[T.74]`` is ``PERIOD74``."""
    term = re.sub(r"\[(?:T\.)?(True|False)\]", lambda level: level[1].upper(), term.replace("(Intercept)", "Intercept"))
    term = re.sub(r"\[T\.|(?<=\d)\.0\]|[][`\s]|\w+::", "", term).replace("**", "^").replace("'", '"')
    bare = re.sub(r"(?<=,)(?:df|base)=", "", term)
    while _CODING.search(bare):
        bare = _CODING.sub(r"\1", bare)
    # A logical column that was read as 0 and 1 has no level in its name.
    forms = (term, bare, bare.casefold(), re.sub(r"TRUE(?=:|$)", "", bare).casefold())
    return [tuple(sorted(form.split(":"))) for form in forms]


def match_terms(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """Return INLA's name for each of our terms that it has. A name that two terms could have is left unmatched."""
    found: dict[str, str] = {}
    for looseness in range(4):
        left, right = [term for term in ours if term not in found], [t for t in theirs if t not in found.values()]
        our_keys, their_keys = ([_spellings(term)[looseness] for term in terms] for terms in (left, right))
        for term, key in zip(left, our_keys, strict=True):
            if our_keys.count(key) == their_keys.count(key) == 1:
                found[term] = right[their_keys.index(key)]
    return {term: found[term] for term in ours if term in found}


def pair_columns(dataset: Dataset, columns: Mapping[str, np.ndarray | None]) -> tuple[dict[str, str], list[Finding]]:
    """Find our label for each of R-INLA's fixed effects, by the values of its column or else by its name.

    A column is None if R-INLA's result does not show it.
    """
    ours, found = dict(zip(dataset.terms, dataset.design.T, strict=True)), dict[str, str]()
    known = {name: np.nan_to_num(column) for name, column in columns.items() if column is not None}
    for name, column in known.items():
        alike = [label for label in ours if not unlike(ours[label], column, relative=False).any()]
        if len(alike) == 1 and alike[0] not in found.values():
            found[name] = alike[0]
    left = [label for label in ours if label not in found.values()]
    findings: list[Finding] = []
    for label, name in match_terms(left, [name for name in columns if name not in found]).items():
        found[name] = label
        if name in known or label != "Intercept":
            findings += differences(f'the covariate "{label}"', ours[label], known.get(name), relative=False)
    return found, findings


def about_fixed_priors(fit: Result, model: Model, theirs: Mapping[str, Prior | Wide]) -> Iterator[Finding]:
    """Accept priors that differ if reweighting the draws from ours to ``theirs``, by our labels, moves nothing."""
    labels = fit.dataset.terms
    free = [at for at, prior in enumerate(model.beta.priors) if not isinstance(prior, float)]
    if not free or any(labels[at] not in theirs for at in free):
        return
    beta = fit.posterior["beta"].values.reshape(-1, len(labels)).astype(float)
    slopes = [label for label in labels if label != "Intercept"]
    written = dict(zip(slopes, one_for_each("fixed", model.priors.get("fixed"), slopes), strict=True))
    written["Intercept"] = model.priors.get("intercept")

    log_ratio, unlike_priors = np.zeros(len(beta)), []
    for at in free:
        prior, their_prior = model.beta.priors[at], theirs[labels[at]]
        ours_alone, theirs_alone = (sum(log_densities([law], beta[:, [at]])) for law in (prior, their_prior))
        log_ratio += np.asarray(theirs_alone)
        if not (gap := np.ptp(np.asarray(theirs_alone - ours_alone))) < 1e-6 or isinstance(prior, Wide):
            shown = "flat"
            if isinstance(their_prior, dist.Normal):
                shown = f"normal({float(their_prior.loc):g}, {float(their_prior.scale):.5g})"
            unlike_priors.append((-gap, f"{labels[at]} has {shown} in INLA and {written[labels[at]]} in the fit"))
    if not unlike_priors:
        return
    listed = "; ".join(text for _, text in sorted(unlike_priors)[:4])
    if len(unlike_priors) > 4:
        listed += " and more"
    for log_prior in model.beta.log_prior({"beta": beta}).values():
        log_ratio -= np.asarray(log_prior)
    if (move := largest_move(log_ratio)) <= NEGLIGIBLE:
        bound = f"Reweighting the draws shows that this moves no mean by more than {max(move, 0.001):.3f} sd."
        yield Finding(REMARK, f"The priors of fixed effects differ harmlessly: {listed}. {bound}")
    else:
        yield mismatch(f"Other priors: {listed}.")
