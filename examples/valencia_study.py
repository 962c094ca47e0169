"""Three causes of death in 540 municipalities of Valencia, under four multivariate models.

    python examples/valencia_study.py CV.RData [GRAPH] [--draws 1000]

The data were simulated by Martinez-Beneito and Botella-Rocamora (2019), and come with the R package INLAMSM (GPL-3).
Its file CV.RData holds the table and the graph. Separate files in other formats will do, if node i is row i.
"""

import argparse

import pandas as pd

import mbym_jax as mb

MODELS = {
    "IMCAR": {"latent": "imcar", "scale": False, "preset": "inlamsm"},
    "PMCAR": {"latent": "pmcar", "preset": "inlamsm"},
    "M-model": {"latent": "mmodel", "loadings": "free", "preset": "inlamsm", "target_accept": 0.99, "target_ess": 800},
    "multivariate BYM": {"latent": "mbym", "preset": "bigdm"},
}
CAUSES = {cause: {"OBS": f"Obs.{cause}", "EXP": f"Exp.{cause}"} for cause in ("Cirrhosis", "Lung", "Oral")}
# Palmi-Perales, Gomez-Rubio and Martinez-Beneito (2021) print these correlations. They used one common intercept
# and an earlier INLAMSM, so they stand here for comparison and are not expected to match.
PRINTED = {"IMCAR, as printed": [0.16, 0.21, 0.56], "PMCAR, as printed": [0.56, 0.68, 0.88]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("graph", nargs="?")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()

    graph = mb.Graph.from_adjacency(mb.read_graph(options.graph or options.table).adjacency)
    shared = {"area": "CODMUNI", "order": "rows", "wide": CAUSES, "outcome": "CAUSE", "expected": "EXP"}
    fits = {
        name: mb.fit("OBS ~ 0 + CAUSE", options.table, graph, draws=options.draws, **shared, **model)
        for name, model in MODELS.items()
    }
    print(mb.compare(fits).round(1).to_string(), end="\n\n")

    means = pd.DataFrame({name: fit.summary()["mean"] for name, fit in fits.items()})
    correlations = means.index[means.index.str.startswith("correlation")]
    means = means.join(pd.DataFrame(PRINTED, correlations))
    print(means[~means.index.str.startswith("covariance")].round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
