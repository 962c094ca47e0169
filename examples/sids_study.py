"""Every model on the SIDS data, ranked by PSIS-LOO.

    python examples/sids_study.py [--draws 1000]

All have the default priors, so that the comparison is of the structures.
"""

import argparse

import pandas as pd

import mbym_jax as mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws

    table, graph = mb.load_sids()
    models = {
        "iid": {"latent": "iid"},
        "ICAR": {"latent": "icar"},
        "BYM": {"latent": "bym"},
        "BYM2": {"latent": "bym2"},
        "generic2": {"latent": "generic2", "C": graph.laplacian, "sum_to_zero": True},
        "proper CAR": {"latent": "car"},
        "Leroux": {"latent": "leroux"},
        "multivariate BYM": {"latent": "mbym"},
        "multivariate BYM, factor mixing": {"latent": "mbym", "mixing": "factor"},
        "multivariate BYM, shared phi": {"latent": "mbym", "mixing": "shared"},
        "simple IMCAR": {"latent": "imcar", "correlated": False},
        "IMCAR": {"latent": "imcar"},
        "simple PMCAR": {"latent": "pmcar", "correlated": False},
        "PMCAR": {"latent": "pmcar"},
        "M-model": {"latent": "mmodel"},
        "M-model, Leroux": {"latent": "mmodel", "structure": "leroux"},
        "M-model, free loadings": {"latent": "mmodel", "loadings": "free", "target_accept": 0.95},
    }
    shared = {"area": "FIPS", "outcome": "PERIOD", "expected": "EXP", "draws": draws}
    fits = {name: mb.fit("SID ~ 1 + NWPROP", table, graph, **shared, **model) for name, model in models.items()}

    ranking = mb.compare(fits)
    ranking["NWPROP"] = pd.Series({name: fit.summary().loc["beta[NWPROP]", "mean"] for name, fit in fits.items()})
    print(ranking.round(2).to_string())


if __name__ == "__main__":
    main()
