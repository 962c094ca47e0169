"""What a saved fit shows about why it differs. Each function yields sentences."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, first_few
from mbym_jax.inla.alignment import index_values
from mbym_jax.inla.saved_fit import SavedFit
from mbym_jax.models.priors import parse_prior, proportion

FAMILIES = {"nbinomial": "negative_binomial", "normal": "gaussian"}
# R-INLA's built-in models, with our latent and its defaults for (sum_to_zero, scale).
MODELS = {
    "iid model": ("iid", False, None),
    "besags icar model": ("icar", True, False),
    "bym model": ("bym", True, False),
    "bym2 model": ("bym2", True, True),
    "generic2 model": ("generic2", False, None),
}
# R-INLA's name of a hyperprior, with the keys that it may stand for.
HYPERPRIORS = {
    "log precision": ("sigma",),
    "log unstructured precision": ("sigma_v",),
    "log spatial precision": ("sigma_u",),
    "log precision cmatrix": ("tau_v",),
    "log precision random": ("tau_u",),
    "logit phi": ("phi",),
    "size": ("size",),
}


def _numbers(column: Any) -> np.ndarray:
    return pd.to_numeric(pd.Series(np.asarray(column)), errors="coerce").to_numpy(float)


def _mismatch(what: str, ours: np.ndarray, theirs: np.ndarray) -> Iterator[str]:
    if theirs.shape != ours.shape:
        return
    unlike = ~np.isclose(ours, theirs, rtol=1e-4, atol=1e-9, equal_nan=True)
    if unlike.any():
        row = int(np.argmax(unlike))
        reordered = np.allclose(np.sort(ours), np.sort(theirs), rtol=1e-4, equal_nan=True)
        yield (
            f"Other data: {what} differs in {unlike.sum()} of {len(ours)} rows "
            f"(row {row + 1}: {theirs[row]:.6g} in INLA, {ours[row]:.6g} in the fit)."
            + " The same values are in another order: sort both tables alike."
            * reordered
        )


def about_data(saved: SavedFit, dataset: Dataset, terms: Mapping[str, str]) -> Iterator[str]:
    """The index, responses, exposures and covariates."""
    index = index_values(saved, len(dataset.area))
    if index is not None and (reached := len(set(index))) < len(set(dataset.cell)):
        yield (
            f'INLA\'s index "{next(iter(saved.effects))}" takes only {reached} distinct value(s) '
            f"({first_few(dict.fromkeys(index + 1), 4)}), and the fit has {len(set(dataset.cell))} effects with data. "
            "So rows of different areas share an effect. The index should count the areas, outcome after outcome."
        )
    theirs = [] if saved.fixed is None else list(saved.fixed.index)
    if only_ours := [term for term in dataset.terms if term not in terms]:
        yield f"Other fixed effects: INLA has no {first_few(only_ours)}."
    if only_theirs := [term for term in theirs if term not in terms.values()]:
        yield f"Other fixed effects: the fit has no {first_few(only_theirs)}."

    if saved.data is not None:
        response = saved.setup.get("response") or dataset.response_name
        if response in saved.data:
            yield from _mismatch("the response", dataset.response, _numbers(saved.data[response]))
        for term, name in terms.items():
            if name in saved.data:
                ours = dataset.design[:, dataset.terms.index(term)]
                yield from _mismatch(f'the covariate "{term}"', ours, _numbers(saved.data[name]))
    if saved.setup:
        ones = np.ones(len(dataset.area))
        exposure = next((saved.setup[key] for key in ("Ntrials", "E") if saved.setup[key].shape == ones.shape), ones)
        if saved.setup["offset"].shape == ones.shape and not saved.setup["Ntrials"].size:
            exposure = exposure * np.exp(saved.setup["offset"])
        rows = dataset.informative
        yield from _mismatch(
            "the expected count or number of trials", *(np.where(rows, e, 0) for e in (dataset.exposure, exposure))
        )


def about_model(saved: SavedFit, model: Mapping[str, Any], package: str | None, connected: bool) -> Iterator[str]:
    """The family, the structure and its constraints."""
    families = [FAMILIES.get(name.lower(), name.lower()) for name in saved.setup.get("family", [])]
    if families and set(families) != {model["family"]}:
        yield f"Another family: INLA has {first_few(saved.setup['family'])}, and the fit has {model['family']}."
    if package in ("inlamsm", "bigdm") and model.get("scale"):
        yield "Another scaling: INLAMSM and bigDM do not scale their ICAR, and the fit does. Set scale = false."
    if len(saved.setup.get("terms", [])) != 1 or len(saved.setup["models"]) != 1:
        return
    (term,), (name,) = saved.setup["terms"], saved.setup["models"]
    latent, constrained, scaled = MODELS.get(name.lower(), (None, False, None))
    if latent not in (None, model["latent"]):
        yield f'Another model: INLA has "{name}", and the fit has latent = "{model["latent"]}".'
        return
    theirs = {"sum_to_zero": "extraconstr" in term or term.get("constr", constrained)}
    if latent:
        theirs["scale"] = term.get("scale.model", scaled)
        theirs["per_component"] = None if connected else term.get("adjust.for.con.comp", True)
    elif "mixing" in model:
        return  # the dense multivariate BYM holds its constraint in a pseudo-inverse
    for key, value in theirs.items():
        if value is not None and model.get(key, value) != value:
            yield f"Other constraints: INLA has what amounts to {key} = {str(value).lower()}, and the fit has not."


def _parts(prior: Any) -> tuple[str, np.ndarray]:
    name, _, rest = str(prior).replace(" ", "").rstrip(")").partition("(")
    return name.lower(), _numbers(rest.split(",") if rest else [])


def _same(ours: Any, theirs: str) -> bool:
    (name, numbers), (other, others) = _parts(ours), _parts(theirs)
    return name == other and numbers.shape == others.shape and np.allclose(numbers, others, rtol=1e-3)


def about_priors(
    saved: SavedFit, dataset: Dataset, priors: Mapping[str, Any], terms: Mapping[str, str]
) -> Iterator[str]:
    """Priors of fixed effects and of built-in models. Those of a model written in R are code, which is not read."""
    unlike = []
    for term, name in terms.items():
        if len(stated := saved.setup.get("fixed_priors", {}).get(name, ())) == 2:
            theirs = f"normal({stated[0]:g}, {stated[1] ** -0.5:.5g})" if stated[1] else "flat"
            ours = priors.get("intercept" if term == "Intercept" else "fixed")
            ours = ours.get(term) if isinstance(ours, Mapping) else ours
            if not _same(ours, theirs):
                unlike.append(f"{term} has {theirs} in INLA and {ours} in the fit")

    seen: set[str] = set()
    for entry in saved.setup.get("hyperpriors", []):
        # The Gaussian family's precision has the same name as the effect's, and comes after it.
        keys = (*HYPERPRIORS.get(entry["name"], ()), *["noise"] * (entry["name"] == "log precision"))
        if key := next((key for key in keys if key in priors and key not in seen), None):
            seen.add(key)
            if theirs := _other_hyperprior(entry, key, priors[key], dataset):
                unlike.append(f"{key} has {theirs} in INLA and {priors[key]} in the fit")
    if unlike:
        yield f"Other priors: {'; '.join(unlike[:4])}{' and more' * (len(unlike) > 4)}."


def _other_hyperprior(entry: Mapping[str, Any], key: str, ours: Any, dataset: Dataset) -> str:
    """INLA's prior in our words, if it is not ``ours``."""
    if entry["fixed"]:
        return "" if isinstance(ours, int | float) else "a fixed value"
    if entry["prior"].startswith("table:") and key == "phi":
        x, log_density = _numbers(entry["prior"].split()[1:]).reshape(2, -1)
        cumulative = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), x, initial=0)
        grid = np.array([0.1, 0.5, 0.9])
        theirs = np.interp(special.logit(grid), x, cumulative / cumulative[-1])
        try:
            own = parse_prior(key, ours, proportion(dataset.graph))
        except InputError:
            return ""
        alike = not isinstance(own, float) and np.allclose(own.cdf(grid), theirs, atol=0.01)
        return "" if alike else f"a prior with P(phi < 0.5) = {theirs[1]:.3f} (which depends on the graph too)"
    gamma = "gamma" if re.match("tau|size", key) else "gamma_precision"
    name = {"pc.prec": "pc", "loggamma": gamma}.get(entry["prior"], entry["prior"][:30])
    theirs_in_words = f"{name}({', '.join(f'{value:g}' for value in entry['param'])})"
    return "" if _same(ours, theirs_in_words) else theirs_in_words


def repeated_priors(
    inla: Mapping[str, np.ndarray], prior: Mapping[str, np.ndarray], mcmc: Mapping[str, np.ndarray]
) -> Iterator[str]:
    """Hyperparameters whose quartiles in INLA are those of their prior."""

    def like_prior(draws: np.ndarray, name: str) -> bool:
        own, before = (np.quantile(values, [0.25, 0.5, 0.75]) for values in (draws, prior[name]))
        width = before[2] - before[0]
        return abs(own[1] - before[1]) < 0.3 * width and own[2] - own[0] > 0.7 * width

    repeated = [name for name in inla if name in prior and like_prior(inla[name], name)]
    if missed := [name for name in repeated if not like_prior(mcmc[name], name)]:
        yield (
            f"INLA's posterior of {first_few(missed)} merely repeats the prior, and the fit's does not. "
            "The data may not be reaching INLA's effect."
        )
    if both := [name for name in repeated if name not in missed]:
        yield f"The data say little about {first_few(both)}: in both fits, the posterior is near the prior."
