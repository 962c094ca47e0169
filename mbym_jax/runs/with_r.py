"""What a run needs when R evaluates a part of its model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.files.text import read_bytes
from mbym_jax.data.formula.parts import split
from mbym_jax.errors import InputError, naming
from mbym_jax.r_code.callback import errors_of_r
from mbym_jax.r_code.structure import RUNS_CODE, RStructure, structure_of
from mbym_jax.results.result import Result
from mbym_jax.sampling.auto_sampler import bridge_works
from mbym_jax.sampling.plan import SamplerPlan
from mbym_jax.settings import Settings

# In posterior sds: a value at which the code failed may matter if a draw comes this near to it.
NEAR = 1.0


def structures_in_r(dataset: Dataset) -> dict[str, RStructure]:
    """Return them by the names of their terms."""
    given = {term.name: factor.given for term in dataset.effects for factor in term.factors if factor.given}
    return {name: structure for name, structure in given.items() if isinstance(structure, RStructure)}


def with_models_read(settings: Settings, run_r: bool) -> Settings:
    """Read the files that a config's formula gives as ``structure=``, which runs the R code in them."""
    objects, (_, tokens) = dict(settings.data.objects or {}), split(settings.model.formula)
    for key, value in zip(tokens, tokens[2:], strict=False):
        path = objects.get(value.word) if key.kind == "keyword" and key.text == "structure" else None
        if not isinstance(path, Path) or path.suffix.lower() != ".rds":
            continue
        if not run_r:
            raise InputError(f"{path.name} is a model written in R. To fit it, use mbym fit --run-r. {RUNS_CODE}")
        with naming(path):
            objects[value.word] = structure_of(read_bytes(path))
    return settings.updated(objects=objects or None)


def for_jumps(settings: Settings, dataset: Dataset) -> Settings:
    """Ask for the sparse sampler, which needs no gradient in the hyperparameters, unless another is named."""
    if structures_in_r(dataset) and settings.sampler.method == "auto":
        return settings.updated(method="sparse")
    return settings


def check_sampler(chosen: SamplerPlan, dataset: Dataset) -> None:
    """Refuse every other sampler."""
    if not structures_in_r(dataset):
        return
    only = "R code has no gradient, so only the sparse sampler can fit it"
    if chosen.sampler != "sparse":
        raise InputError(f"{only}, and here {chosen.reason}. Leave the sampler's method and device at their defaults.")
    if not bridge_works():
        raise InputError(f"{only}, and that cannot run with this version of JAX. Upgrade mbym_jax.")


@contextmanager
def asking_r(dataset: Dataset, can_resume: bool) -> Iterator[None]:
    """Pass on R's errors, and end R with the run."""
    try:
        with errors_of_r(" What was finished is kept, and the same command resumes." if can_resume else ""):
            yield
    finally:
        for structure in structures_in_r(dataset).values():
            structure.definition.close()


def cautions_on_refusals(result: Result) -> list[str]:
    """Say so if the chains came near to a value that counted as impossible because the code failed there."""
    cautions = []
    for name, structure in structures_in_r(result.dataset).items():
        for theta in structure.refused:
            if _distance(result.parameters, name, theta) < NEAR:
                cautions.append(
                    f"The R code of {name} failed at theta = c({', '.join(f'{value:.4g}' for value in theta)}), which "
                    "is near to the draws. Such values counted as impossible, so the posterior is cut off there. "
                    "Mend the code for them."
                )
                break
    return cautions


def _distance(parameters: Mapping, term: str, theta: np.ndarray) -> float:
    draws = np.column_stack([np.ravel(parameters[f"{term}_theta{at + 1}"]) for at in range(len(theta))])
    return float((abs(draws - theta) / draws.std(axis=0)).max(axis=1).min())
