"""The catalogue of latent structures."""

import threading
from collections.abc import Mapping
from typing import Any

from cachetools import LRUCache, cached

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, check_choice
from mbym_jax.graph import Graph
from mbym_jax.models.latents.autoregressive import Car, LerouxCar
from mbym_jax.models.latents.base import Latent
from mbym_jax.models.latents.besag import Bym, Bym2, Icar, Iid
from mbym_jax.models.latents.generic2 import Generic
from mbym_jax.models.latents.mbym import Mbym
from mbym_jax.models.latents.mcar import Imcar, Pmcar
from mbym_jax.models.latents.mmodel import Mmodel
from mbym_jax.models.prior_book import PriorBook

LATENTS: dict[str, type[Latent]] = {
    "iid": Iid,
    "icar": Icar,
    "bym": Bym,
    "bym2": Bym2,
    "generic2": Generic,
    "car": Car,
    "leroux": LerouxCar,
    "mbym": Mbym,
    "imcar": Imcar,
    "pmcar": Pmcar,
    "mmodel": Mmodel,
}


@cached(LRUCache(4), key=lambda graph: graph.digest, lock=threading.Lock())
def _first_like(graph: Graph) -> Graph:
    """Scaling and priors are kept with a graph, so fits that each read the same map should use one object."""
    return graph


def build_latent(name: str, dataset: Dataset, options: Mapping[str, Any], book: PriorBook, start: float) -> Latent:
    """The structure called ``name``. Options that are None take their defaults."""
    check_choice("latent", name, LATENTS)
    structure = LATENTS[name]
    given = {key: value for key, value in options.items() if value is not None}
    for key in given:
        if key not in structure.defaults:
            takers = ", ".join(other for other, kind in LATENTS.items() if key in kind.defaults)
            raise InputError(f'latent = "{name}" has no option {key}. It belongs to {takers}.')
    return structure(_first_like(dataset.graph), dataset.outcomes, given, book, start)
