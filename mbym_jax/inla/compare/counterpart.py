"""What a finished fit is held against: R-INLA's results by their names, or the translation of its model."""

from pathlib import Path
from typing import Any

from mbym_jax.errors import InputError
from mbym_jax.inla.compare.alignment import check_related
from mbym_jax.inla.compare.same_posterior import Restated, restated
from mbym_jax.inla.read import read_inla
from mbym_jax.inla.read.finding import find_fit
from mbym_jax.inla.read.from_r import saved_fit_of
from mbym_jax.inla.read.names import LINKS
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate import translate_object
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.results.result import Result

Counterpart = SavedFit | Translation | Restated


def _beyond_names(fit: Result) -> list[str]:
    """What the fit has that the checks by name of data, model and priors do not cover."""
    data, families = fit.dataset, {family.name for family in fit.family.of_outcome}
    beyond = {
        "terms in its formula": bool(data.effects),
        "no effect": not fit.term_names,
        "an offset()": data.offset is not None,
        "weights": data.weights is not None,
        "known standard errors": data.sd is not None,
        "a table of families": not isinstance(fit.settings.model.family, str),
        f"the family {min(families)}": len(families) == 1 and not families <= set(LINKS),
    }
    return [what for what, has in beyond.items() if has]


def counterpart(fit: Result, inla: Any, graph: Any, objects: Any, layout: str | None, name: str | None) -> Counterpart:
    """The arguments are those of ``mb.validate``. Where the file lacks a graph and none is given, it is the fit's."""
    beyond = _beyond_names(fit)
    if not beyond:
        for key in (key for key, value in (("graph", graph), ("objects", objects)) if value is not None):
            raise InputError(f"{key} goes with a saved fit whose model is read, and this fit is compared by names.")
        return read_inla(inla, name)
    if not isinstance(inla, str | Path) or Path(inla).is_dir() or Path(inla).suffix.lower() == ".csv":
        raise InputError(
            f"this fit has {' and '.join(beyond)}, and tables do not show whether R-INLA was given the same model. "
            "Give the file that saveRDS(fit) wrote."
        )
    path, layout = Path(inla), None if layout == "none" else layout
    whole, beside = find_fit(path, name)
    check_related(saved_fit_of(whole, path), fit.dataset)
    spare = fit.dataset.graph if fit.dataset.graph.n_edges else None
    return restated(translate_object(whole, path, graph, objects, layout, spare, beside), fit)
