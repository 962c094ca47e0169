"""Every model on Spain's 7,907 municipalities and 3 cancers.

    MBYM_DATA=... python benchmarks/spain.py sizes
    MBYM_DATA=... python benchmarks/spain.py fit MODEL [--warmup N] [--draws N]

`sizes` shows that no model forms an n x n matrix, which would take 500 MB. It gives the peak of host memory while a
model is set up, and the largest array in the gradient of its density.
"""

import argparse
import logging
import math
import re
import resource
import tracemalloc

import jax
import numpy as np

import mbym_jax as mb
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.standard.spectral_frame import SpectralFrame, numbered
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.warmup.spectral_pilot import PilotFitter
from mbym_jax.settings import Settings

import references

MODELS = {
    **{name: {"latent": name} for name in ("iid", "icar", "bym", "bym2", "generic2", "car", "leroux")},
    **{name: {"latent": name} for name in ("mbym", "imcar", "pmcar", "mmodel")},
    "mbym_factor": {"latent": "mbym", "mixing": "factor"},
    "mmodel_free": {"latent": "mmodel", "loadings": "free"},
    "mmodel_leroux": {"latent": "mmodel", "structure": "leroux"},
}


def sizes() -> None:
    given = references.arguments("spain")
    graph = mb.read_graph(given.pop("graph"))
    for name, settings in MODELS.items():
        structure = {"C": graph.laplacian, "sum_to_zero": True} if name == "generic2" else {}
        tracemalloc.start()
        _, dataset, model = prepare(Settings.from_keywords(given | settings | structure | {"file": graph}))
        model.terms[0].structure.field.log_det(0.5)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()

        frame, observations = SpectralFrame(Target(model), by_area=True), numbered(model.observations(dataset))
        pilot, hyper = PilotFitter(frame).first(observations), frame.target.coordinates.hyper * 0.0
        gradient = jax.grad(frame.log_density, (2, 3), has_aux=True)
        program = jax.jit(gradient).lower(observations, pilot, hyper, np.zeros(frame.size)).as_text()
        largest = max(math.prod(map(int, shape.split("x"))) for shape in re.findall(r"tensor<([\dx]+)x[fi]", program))
        print(f"{name}: set-up peak {peak / 2**20:.0f} MB, largest array {largest / graph.n:.0f} n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["sizes", "fit"])
    parser.add_argument("model", nargs="?", choices=list(MODELS), default="mbym")
    parser.add_argument("--warmup", type=int)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--out")
    options = parser.parse_args()
    logging.getLogger("mbym_jax").disabled = True
    if options.task == "sizes":
        with jax.enable_x64(True):
            sizes()
        return
    length = {"warmup": options.warmup, "draws": options.draws, "out": options.out}
    fit = mb.fit(**references.arguments("spain"), **MODELS[options.model], **length)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(fit, fit.run["seconds"], f"Peak memory: {peak:.1f} GB", sep="\n")


if __name__ == "__main__":
    main()
