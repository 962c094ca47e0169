"""Which link R-INLA's results show, where there is no model to read it from."""

from collections.abc import Iterator

import numpy as np

from mbym_jax.inla.compare.matching.findings import Finding, mismatch
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.models.families import ResponseLaw
from mbym_jax.models.families.built_in.transformed import Transformed
from mbym_jax.models.families.links import LINKS
from mbym_jax.results.result import Result

# Another link is taken to be R-INLA's if it explains the fitted values this many times better than the fit's does.
BETTER = 5.0


def link_of(law: ResponseLaw) -> str:
    """Name the link as R-INLA would. A transform is of the response, and is no link."""
    return "identity" if isinstance(law, Transformed) else law.link.name


def about_links(saved: SavedFit, fit: Result) -> Iterator[Finding]:
    """Hold R-INLA's fitted values against its linear predictor, whose medians differ by the link alone."""
    if saved.predictor is None or saved.fitted is None or "q50" not in saved.predictor or "q50" not in saved.fitted:
        return
    for outcome, law in enumerate(fit.family.of_outcome):
        if len(law.links) == 1:
            continue
        rows = fit.dataset.informative & (fit.dataset.outcome == outcome)
        eta, fitted = saved.predictor["q50"].to_numpy()[rows], saved.fitted["q50"].to_numpy()[rows]
        with np.errstate(all="ignore"):
            gaps = {name: np.median(abs(link.inverse(eta) - fitted)) for name, link in LINKS.items()}
        best = min(gaps, key=gaps.__getitem__)
        # For rare events some links agree to within the rounding of a table, which then says nothing.
        if gaps[law.link.name] > max(BETTER * gaps[best], 0.01 * np.median(abs(fitted))):
            yield mismatch(f'Another link: INLA\'s fitted values show "{best}" where the fit has "{law.link.name}".')
            return
