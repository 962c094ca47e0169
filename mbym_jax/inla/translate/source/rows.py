"""The rows of a saved fit: responses, families, exposures, weights and offsets."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, first_few
from mbym_jax.inla.read.names import FAMILY_PARAMETERS
from mbym_jax.inla.read.r_terms import hyperparameters, part
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.scope import NotInFileError, Scope, spelled, unsupported
from mbym_jax.inla.translate.translation import Keyword
from mbym_jax.models.families import FAMILIES, INLA_NAMES, Likelihood, ResponseLaw
from mbym_jax.models.priors.book import FAMILY_KEYS, OF_FAMILY

# The argument of ``inla()`` that holds each kind of exposure.
EXPOSURES = {"expected": "E", "trials": "Ntrials"}
# R-INLA's C code writes this in place of the names of loglog, cauchit and a few other links.
_UNNAMED_LINK = "invalid-linkfunction"


class TableColumns:
    """The table. Names are made plain, and distinct in any letter case."""

    def __init__(self) -> None:
        self.values: dict[str, np.ndarray] = {}

    def add(self, wanted: str, values: np.ndarray, shared: bool = True) -> str:
        """Add a column, and return its name. A ``shared`` one that is already there under that name is not repeated."""
        name = base = plain_name(wanted)
        taken = {other.casefold() for other in self.values}
        for number in range(2, len(taken) + 3):
            same = shared and np.array_equal(self.values.get(name, []), values, equal_nan=True)
            if same or name.casefold() not in taken:
                break
            name = f"{base}_{number}"
        self.values[name] = values
        return name

    def frame(self) -> pd.DataFrame:
        """Whole numbers are held as such."""
        whole = {name: values.astype(np.int64) for name, values in self.values.items() if _is_whole(values)}
        return pd.DataFrame(self.values | whole)


def _is_whole(values: np.ndarray) -> bool:
    return bool(((values % 1 == 0) & (abs(values) < 2**53)).all())


def plain_name(text: str) -> str:
    """Reduce a name to letters, digits and "_", which a formula takes without quotes."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:50]
    reserved = ("true", "false", "t", "f", "na", "nan", "inf", "null", "none", "pi", "in", "intercept")
    return name if name[:1].isalpha() and name.lower() not in reserved else f"x_{name}".rstrip("_")


@dataclass
class InlaRows:
    """What the likelihood needs.

    Attributes
    ----------
    response, outcome, exposure, weights, sd : (row,)
        ``outcome`` is a position in ``families``. An ``sd`` that is not known is NaN.
    parameters
        Those of each family.
    noise
        The sd of the noise on the linear predictor, if that is part of the model.
    """

    name: str
    response: np.ndarray
    outcome: np.ndarray
    families: list[ResponseLaw]
    exposure: np.ndarray
    weights: np.ndarray
    sd: np.ndarray
    offset: np.ndarray
    parameters: list[list[InlaParameter]] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    noise: float = 0.0

    def scores(self, fitted: np.ndarray) -> np.ndarray | None:
        """Return each row's score, up to a factor, in the families where that is linear in ``fitted``."""
        names = {family.name for family in self.families}
        if not (names <= {"poisson", "binomial"} or (len(self.families) == 1 and names == {"gaussian"})):
            return None
        if any(family != FAMILIES[family.name] for family in self.families):  # another link
            return None
        residual = self.response - self.exposure * fitted
        return np.nan_to_num(residual * self.weights / np.nan_to_num(self.sd, nan=1.0) ** 2)

    def fitted(self, predictor: np.ndarray) -> np.ndarray:
        """Apply each row's inverse link."""
        return Likelihood(self.families).inverse_link(predictor, self.outcome)

    def keywords(self, columns: TableColumns) -> dict[str, Keyword]:
        """Return the keywords of the likelihood, and add their columns to the table."""
        labels = [str(at + 1) for at in range(len(self.families))]
        names = [family.name for family in self.families]
        found: dict[str, Keyword] = {
            "family": names[0] if len(set(names)) == 1 else dict(zip(labels, names, strict=True))
        }
        by_label = dict(zip(labels, self.families, strict=True))
        if links := {label: law.link.name for label, law in by_label.items() if law != FAMILIES[law.name]}:
            found["link"] = links if len(labels) > 1 else links["1"]
        if len(labels) > 1:
            found["outcome"] = columns.add("likelihood", self.outcome + 1.0)
        kind = Likelihood(self.families).exposures[self.outcome]
        for key, source in EXPOSURES.items():
            if key in kind:
                found[key] = columns.add(source, np.where(kind == key, self.exposure, np.nan))
        if (self.weights != 1).any():
            found["weights"] = columns.add("weight", self.weights)
        counts, trials = np.isin(kind, list(EXPOSURES)), kind == "trials"
        if (np.nan_to_num(np.concatenate([self.response[counts], self.exposure[trials]])) % 1).any():
            found["fractional"] = True
        if not np.isnan(self.sd).all():
            found["sd"] = columns.add("known_sd", self.sd)
        priors: dict[str, dict[str, str | float]] = {}
        for label, parameters in zip(labels, self.parameters, strict=True):
            for parameter in parameters:
                priors.setdefault(parameter.name, {})[label] = parameter.prior()
        for name, of_labels in priors.items():
            holder = found if name in FAMILY_KEYS else found.setdefault("priors", {}).setdefault(OF_FAMILY, {})
            holder[name] = of_labels if len(labels) > 1 else of_labels["1"]
        return found


def _inla_name(written: str) -> str:
    """R-INLA ignores letter case, dots and underscores in the name of a family."""
    return re.sub(r"[._]", "", written.lower())


def _families(scope: Scope) -> list[ResponseLaw]:
    written = scope.arguments["family"].strings()
    if not written:
        raise NotInFileError("it does not hold the arguments of inla() (.args), so its model is not known.")
    for text, name in zip(written, map(_inla_name, written), strict=True):
        if name not in INLA_NAMES:
            survival = ", for survival data" if name.endswith("surv") or name == "coxph" else ""
            raise unsupported(f'the family "{text}"{survival}')
    if scope.fit["summary.random"]["baseline.hazard"]:
        raise unsupported('the family "coxph", for survival data')
    links = _links(scope)
    if len(links) != len(written) or _UNNAMED_LINK in links:
        raise InputError("it does not say which link each family has (misc$linkfunctions).")
    return [_linked(text, link) for text, link in zip(written, links, strict=True)]


def _links(scope: Scope) -> list[str]:
    """Name each family's link as the results do, or where they have no name for it, as ``control.family`` does."""
    links = scope.fit["misc"]["linkfunctions"]["names"].strings()
    controls = [control for _, control in scope.arguments["control.family"].items()]
    for at, control in enumerate(controls[: len(links)]):
        stated = [*control["control.link"]["model"].strings(), *control["link"].strings()]
        if links[at] == _UNNAMED_LINK:
            links[at] = next((name for name in stated if name.lower() != "default"), _UNNAMED_LINK)
    return links


def _linked(written: str, link: str) -> ResponseLaw:
    """Return the family of R-INLA that is ``written`` so, under one of R-INLA's links."""
    family = FAMILIES[INLA_NAMES[_inla_name(written)]]
    # R-INLA's lognormal has the identity link to the mean of the log, and its ccloglog is its loglog.
    renamed = {"identity": "log", "log": ""} if family.name == "lognormal" else {"ccloglog": "loglog"}
    name = renamed.get(link.lower(), link.lower())
    if name not in (allowed.name for allowed in family.links):
        raise unsupported(f'the link "{link}" in the family "{written}"')
    return family.with_link(name)


@part("response")
def _responses(scope: Scope, count: int, families: int) -> tuple[str, np.ndarray]:
    """Read the name of the response, and its values ``(row, family)``."""
    formula = [side for _, side in scope.arguments["formula"].items()]
    if len(formula) != 3:
        raise InputError("it does not hold a formula with a response.")
    value = scope.frame.variable("y...orig") or scope.value(formula[1])
    if any(name.startswith("inla.") for name in value.classes):
        raise unsupported(f"a response of class {first_few(value.classes)}")
    if value.type.name == "VEC":
        found = np.column_stack([column.numbers() for _, column in value.items()])
    else:
        found = value.vector() if value else scope.needed(formula[1], "the response")
    if not isinstance(found, np.ndarray) or found.dtype != float or found.size != count * families:
        raise InputError(f"its response does not have one number for each of its {count:,} rows and each family.")
    return spelled(formula[1]), found.reshape(count, families)


def _per_row(values: np.ndarray, name: str, count: int, default: float) -> np.ndarray:
    if values.size not in (0, 1, count):
        raise InputError(f"its {name} has {values.size:,} numbers, and there are {count:,} rows.")
    return np.broadcast_to(values.ravel() if values.size else default, count).astype(float)


@part("family, E, Ntrials, weights, scale or offset")
def read_rows(scope: Scope, count: int, offset: np.ndarray) -> InlaRows:
    """Read the rows of a fit with ``count`` linear predictors. The ``offset`` is empty if it has none."""
    families, arguments = _families(scope), scope.arguments
    name, responses = _responses(scope, count, len(families))
    seen = ~np.isnan(responses)
    if (seen.sum(axis=1) > 1).any():
        raise unsupported("a row with a response in several families")
    absent = ~seen.any(axis=1)
    # With a matrix A, it may go on to the rows of the predictor that A multiplies.
    link = arguments["control.predictor"]["link"].numbers()[: count if arguments["control.predictor"]["A"] else None]
    link = _per_row(link, "control.predictor$link", count, np.nan)
    has_link = np.isin(link, np.arange(len(families)) + 1)
    outcome = np.where(absent & has_link, np.nan_to_num(link) - 1, seen.argmax(axis=1)).astype(int)
    given = {key: _per_row(arguments[key].numbers(), key, count, 1.0) for key in ("E", "Ntrials", "weights", "scale")}
    given = {key: np.where(absent & np.isnan(values), 1.0, values) for key, values in given.items()}
    exposure = np.ones(count)
    for at, family in enumerate(families):
        if family.exposure in EXPOSURES:
            exposure = np.where(outcome == at, given[EXPOSURES[family.exposure]], exposure)
    offset = np.nan_to_num(_per_row(offset, "offset", count, 0.0), posinf=np.inf)
    response, unknown = responses[np.arange(count), outcome], np.full(count, np.nan)
    rows = InlaRows(name, response, outcome, families, exposure, given["weights"], unknown, offset)
    if (absent & ~has_link).any() and any(link.lower() != "identity" for link in _links(scope)):
        rows.cautions.append(
            "Some rows have no response and no link, so R-INLA's fitted values for them are on the scale of the "
            "linear predictor. Set control.predictor = list(link = 1)."
        )
    _check_fractions(rows)
    entries = [entry for _, entry in scope.fit["all.hyper"]["family"].items()]
    if len(entries) != len(families):
        raise InputError("it does not hold the priors of its families (all.hyper).")
    for at, (written, entry) in enumerate(zip(arguments["family"].strings(), entries, strict=True)):
        parameters = _parameters(families[at], written, entry)
        rows.parameters.append(_scaled(rows, at, written, parameters, given["scale"]))
    return rows


def _check_fractions(rows: InlaRows) -> None:
    """R-INLA's binomial takes fractions as they are, but its beta-binomial holds counts and trials as integers."""
    names = np.array([family.name for family in rows.families])[rows.outcome]
    if (np.nan_to_num(rows.exposure[names == "hurdle_binomial"]) % 1).any():
        # It rounds them down in the probability of a zero, and nowhere else.
        raise unsupported('Ntrials that are not whole in the family "zeroinflatedbinomial0"')
    whole = np.char.endswith(names, "beta_binomial")
    if (np.nan_to_num([rows.response[whole], rows.exposure[whole]]) % 1).any():
        rows.response, rows.exposure = (
            np.where(whole, np.floor(values), values) for values in (rows.response, rows.exposure)
        )
        rows.cautions.append("R-INLA's beta-binomial rounds counts and trials down to whole numbers, here as there.")


def _parameters(family: ResponseLaw, written: str, entry: RValue) -> list[InlaParameter]:
    """Read the parameters of one family from its entry in ``all.hyper``."""
    hyper = hyperparameters(entry)
    if family.name == "gaussian" and len(hyper) == 2 and (hyper[1].fixed_at or 0) > 30:
        hyper = hyper[:1]  # the precision offset, which adds no variance
    if len(hyper) != len(family.parameters()):
        raise unsupported(f'the family "{written}" with the hyperparameters {first_few(h.name for h in hyper)}')
    return [
        InlaParameter(ours.name, FAMILY_PARAMETERS[ours.name][0], theirs)
        for ours, theirs in zip(family.parameters(), hyper, strict=True)
    ]


def _scaled(
    rows: InlaRows, at: int, written: str, parameters: list[InlaParameter], scale: np.ndarray
) -> list[InlaParameter]:
    """Take the ``scale`` of a family's precision to the rows' ``sd`` or ``weights``, and return its parameters."""
    family, in_family = rows.families[at], rows.outcome == at
    is_ignored = family.exposure in EXPOSURES and _inla_name(written) != "xbinomial"
    if is_ignored or (scale[in_family] == 1).all():
        return parameters
    if family.name not in ("gaussian", "lognormal", "student_t"):
        raise unsupported(f'a scale in the family "{written}"')
    if not ((scale[in_family] > 0) & (scale[in_family] < np.inf)).all():
        raise InputError(f"its scale must be finite and above 0 in every {family.title} row.")
    if family.name == "student_t":
        rows.sd[in_family] = scale[in_family] ** -0.5
        return parameters
    if family.name == "gaussian" and not parameters[0].is_free:
        rows.sd[in_family] = float(parameters[0].prior()) / np.sqrt(scale[in_family])
        return []
    # With weights of the same total, the weighted likelihood is that of the scaled precisions but for a constant.
    seen = in_family & ~np.isnan(rows.response)
    mean = np.average(scale[seen], weights=rows.weights[seen])
    rows.weights[in_family] *= scale[in_family] / mean
    rows.cautions.append(
        f"The {family.title} scale is held as weights, and noise is the sd of a row whose scale is {mean:.6g}. The "
        "posterior is R-INLA's, but WAIC, DIC and predictions of new responses are not on its footing."
    )
    return [parameters[0]._replace(shift=float(np.log(mean)))]
