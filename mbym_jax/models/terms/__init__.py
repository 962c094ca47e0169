"""The catalogue of latent structures."""

import threading

from cachetools import LRUCache, cached

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, check_choice
from mbym_jax.graph import Graph
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.terms.autoregressive import Car, LerouxCar
from mbym_jax.models.terms.base import Latent
from mbym_jax.models.terms.besag import Bym, Bym2, Icar, Iid
from mbym_jax.models.terms.generic2 import Generic
from mbym_jax.models.terms.mbym import Mbym
from mbym_jax.models.terms.mcar import Imcar, Pmcar
from mbym_jax.models.terms.mmodel import Mmodel
from mbym_jax.settings import ModelSettings, Settings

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


def with_default_structure(settings: Settings, outcomes: int) -> Settings:
    """``settings`` with a ``latent``, and with the options that its preset implies."""
    name = settings.model.latent or ("bym2" if outcomes == 1 else "mbym")
    check_choice("latent", name, LATENTS)
    return settings.updated(latent=name, **LATENTS[name].preset_options(settings.model, settings.priors))


def build_latent(settings: ModelSettings, dataset: Dataset, book: PriorBook, start: float) -> Latent:
    """The structure that ``settings`` name. Options that are None take their defaults."""
    name = str(settings.latent)
    structure = LATENTS[name]
    options = vars(settings) | {"C": dataset.structure}
    given = {key: own for key, own in options.items() if own is not None and key not in ("formula", "family", "latent")}
    for key in given:
        if key not in structure.defaults:
            takers = ", ".join(other for other, kind in LATENTS.items() if key in kind.defaults)
            raise InputError(f'latent = "{name}" has no option {key}. It belongs to {takers}.')
    return structure(_first_like(dataset.graph), dataset.outcomes, given, book, start)
