"""The linear combinations of a saved fit: the weights in ``lincomb``, and what R-INLA made of them."""

import numpy as np

from mbym_jax.data.files.r_objects import RValue, to_frame
from mbym_jax.errors import InputError
from mbym_jax.inla.read.r_terms import as_written, part
from mbym_jax.inla.read.saved_fit import Combinations, NodeWeights, density_tables, summary_table

SUMMARY, MARGINALS = "summary.lincomb.derived", "marginals.lincomb.derived"


def read_combinations(fit: RValue) -> Combinations | None:
    """Read them, if the fit has any. They change no posterior, so a fault in them stops nothing else."""
    if not fit[".args"]["lincomb"] or not any(column.numbers().size for _, column in fit[SUMMARY].items()):
        return None
    try:
        return _read(fit)
    except InputError as error:
        return Combinations(fault=str(error))


@part("lincomb")
def _read(fit: RValue) -> Combinations:
    summary = summary_table(to_frame(fit[SUMMARY], f"its {SUMMARY}"), SUMMARY)
    stated = [combination for _, combination in fit[".args"]["lincomb"].items()]
    # A row's ID is its place in the argument, which also holds those of a selection.
    if summary is None or "ID" not in summary or not summary["ID"].isin(np.arange(len(stated)) + 1).all():
        raise InputError(f"the rows of its {SUMMARY} are not those of its argument lincomb.")
    weights = tuple(_weights(stated[int(number) - 1]) for number in summary["ID"])
    marginals = {str(at + 1): density.numbers() for at, (_, density) in enumerate(fit[MARGINALS].items())}
    densities = list(density_tables(marginals, f"{MARGINALS}$").values())
    return Combinations(
        summary,
        weights,
        densities if len(densities) == len(summary) else [],
        "APredictor" if fit[".args"]["control.predictor"]["A"] else "Predictor",
    )


def _weights(combination: RValue) -> tuple[NodeWeights, ...]:
    """Read one as ``inla.lincomb.section`` does: a lone weight needs no index, and ``NA`` is dropped from each list."""
    found = []
    for _, entry in combination.items():
        name, given = next(entry.items())
        index, weight = (given[key].numbers().ravel() for key in ("idx", "weight"))
        if not given["idx"] and len(weight) == 1:
            index = np.ones(1)
        index, weight = index[~np.isnan(index)], weight[~np.isnan(weight)]
        if len(index) != len(weight) or not np.isfinite(weight).all() or not (index >= 1).all():
            raise InputError(f'its lincomb does not have one index and one weight for each node of "{name}".')
        if weight.any():
            found.append(NodeWeights(as_written(name), index[weight != 0].astype(int) - 1, weight[weight != 0]))
    return tuple(found)
