"""An rgeneric as a term of the translation, whose code R evaluates."""

import numpy as np
from scipy import linalg

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, naming
from mbym_jax.inla.read.configs import shown_precisions
from mbym_jax.inla.read.names import PLAIN, number_of
from mbym_jax.inla.read.saved_fit import Hyper, SavedFit
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.rows import InlaRows
from mbym_jax.inla.translate.source.scope import Scope, mismatch, unsupported
from mbym_jax.inla.translate.source.term import InlaTerm
from mbym_jax.r_code.definition import Answer, failure
from mbym_jax.r_code.process import RError
from mbym_jax.r_code.structure import RStructure, Setting, serialised_model, structure_of

# As a share of the entries: how far two precisions may differ by rounding.
SAME_PRECISION = 1e-6
# What R-INLA's mode may leave of the pull of the data, as a share: by rounding, and before the model is surely another.
AT_MODE, NOT_AT_MODE = 0.01, 0.3


def definition_of(term: InlaTerm, scope: Scope) -> RValue:
    """Find the list that holds the term's ``definition``, or else ``NULL``."""
    expression = term.written.get("model", RValue())
    models = scope.value(expression), scope.given(expression)
    for found in (term.specification["rgeneric"]["model"], *(model["f"]["rgeneric"] for model in models)):
        if found["definition"].has_code:
            return found
    return RValue()


def places_in_theta(term: InlaTerm, saved: SavedFit) -> list[int]:
    """Return the places of the hyperparameters of the term's code among all of the fit's."""
    numbered = {name for name, label in saved.labels_of(term.name).items() if number_of(label) is not None}
    return [at for at, name in enumerate(saved.theta_names) if name in numbered]


def structure_in_r(term: InlaTerm, scope: Scope, saved: SavedFit) -> RStructure:
    """Run the term's code."""
    if any(other.name == term.name and other.model.lower().startswith("cgeneric") for other in saved.terms):
        raise unsupported(f"a model written in C (cgeneric), {term}")
    if not (rgeneric := definition_of(term, scope)):
        raise scope.missing(term.written.get("model", RValue()), f"the R code of {term}")
    if term.group is not None and (term.group.model != "iid" or term.group.hyper[0].fixed_at != 0):
        raise unsupported(f'an rgeneric with the group model "{term.group.model}", {term}')
    start = spread = np.zeros(0)
    if places := places_in_theta(term, saved):
        assert saved.theta is not None
        start, spread = (saved.theta[column].to_numpy()[places] for column in ("mean", "sd"))
        spread = np.where(spread > 0, spread, 1.0)
    setting = Setting(*_constraints(term), term.diagonal, term.groups * term.replicates, start, spread)
    with naming(term):
        return structure_of(serialised_model(rgeneric, setting))


def _constraints(term: InlaTerm) -> tuple[np.ndarray, np.ndarray]:
    """Return their rows, and the nearest point to 0 that meets them."""
    rows = np.ones((int(term.constr), term.size))
    rows = rows if term.sums is None else np.vstack([rows, term.sums.toarray()])
    if term.totals is None:
        return rows, np.zeros(term.size)
    return rows, np.linalg.lstsq(rows, np.append(np.zeros(int(term.constr)), term.totals))[0]


def parameters_of(structure: RStructure) -> list[InlaParameter]:
    """Name the hyperparameters as the term does. Their priors are in the code."""
    names = [f"theta{number}" for number in range(1, len(structure.setting.start) + 1)]
    return [InlaParameter(name, PLAIN, Hyper(name, "", np.zeros(0), None), has_own_prior=False) for name in names]


def answer_at(structure: RStructure, theta: np.ndarray) -> Answer:
    """Evaluate the code at a value that R-INLA took."""
    try:
        answer = structure.answer(theta)
    except RError as error:
        raise failure(error, theta) from None
    if answer is None:
        raise mismatch("the prior in the R code is 0 where R-INLA's was not. Give the model that was fitted.")
    return answer


def check_code(
    structure: RStructure, term: InlaTerm, scope: Scope, saved: SavedFit, rows: InlaRows
) -> tuple[list[str], list[str]]:
    """Check that R-INLA had this code. Return sentences on what bears that out, and cautions."""
    passed, cautions = [], []
    try:
        if _agrees_with_configs(structure, term, scope, saved):
            passed.append(f"The R code of {term} gives the precision that R-INLA kept in misc$configs.")
        left = _left_at_mode(structure, term, scope, saved, rows)
    finally:
        structure.definition.close()
    if left is not None and left > NOT_AT_MODE:
        raise _other_code(f"R-INLA's mode is not a mode under the R code of {term}")
    if left is not None and left < AT_MODE:
        passed.append(f"R-INLA's mode is a mode under the precision and the mean that the R code of {term} gives.")
    if not passed:
        cautions.append(
            f"The file does not show that the R code of {term} is the one that was fitted. If it has changed since, "
            "differences are its fault and not R-INLA's."
        )
    if structure.leaves_graph:
        cautions.append(
            f"The Q of {term} has entries that its graph lacks. They are ignored, here as there. Let the graph have "
            "every link that Q can have at any theta."
        )
    return passed, cautions


def _other_code(sign: str) -> InputError:
    return mismatch(
        f"{sign}. The code or its arguments may have changed since the fit. Give the model that was fitted."
    )


def _agrees_with_configs(structure: RStructure, term: InlaTerm, scope: Scope, saved: SavedFit) -> bool:
    """Tell whether the file shows the precision. If it shows another, that is an error."""
    shown, places = shown_precisions(scope.fit, term.name), places_in_theta(term, saved)
    for theta, matrix in shown:
        ours = structure.definition.pattern.symmetric(answer_at(structure, theta[places]).entries)
        if abs(ours - matrix[: term.size][:, : term.size]).max() > SAME_PRECISION * abs(ours).max():
            raise _other_code(f"the R code of {term} does not give the precision in misc$configs")
    return bool(shown)


def _left_at_mode(structure: RStructure, term: InlaTerm, scope: Scope, saved: SavedFit, rows: InlaRows) -> float | None:
    """At the mode, ``Q (x - mu)`` is the pull of the data, but for what the constraints take. Return the share left."""
    theta = scope.fit["mode"]["theta"].numbers()
    if saved.mode is None or term.mode is None or len(theta) != len(saved.theta_names):
        return None
    if (scores := rows.scores(rows.fitted(saved.mode.predictor))) is None:
        return None
    answer, pattern = answer_at(structure, theta[places_in_theta(term, saved)]), structure.definition.pattern
    of_prior = np.array([pattern.times(answer.entries, x - answer.mean) for x in term.mode.reshape(-1, term.size)])
    of_data = (term.reach.T @ scores).reshape(of_prior.shape)
    bound = linalg.orth(structure.setting.constraints.T)
    of_prior, of_data = ((pull - pull @ bound @ bound.T).ravel() for pull in (of_prior, of_data))
    if not of_data.any():
        return None
    if rows.families[0].name == "gaussian":  # whose scores lack its precision
        of_data *= (of_data @ of_prior) / (of_data @ of_data)
    return float(np.linalg.norm(of_prior - of_data) / max(np.linalg.norm(of_prior), np.linalg.norm(of_data)))
