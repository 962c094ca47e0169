"""How often do the BYM2's 95% intervals hold the truth, on the SIDS map?

    python examples/coverage_study.py [--simulations 100] [--scheduler ADDRESS]

Calibration averages over the prior. This holds the hyperparameters fixed, as a frequentist would.
"""

import argparse

import pandas as pd

import mbym_jax as mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=100)
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    options, client = parser.parse_args(), None
    if options.scheduler:
        from distributed import Client

        client = Client(options.scheduler)

    table, graph = mb.load_sids()
    model = {"formula": "SID ~ 1 + NWPROP", "graph": graph, "area": "FIPS", "expected": "EXP", "latent": "bym2"}
    truth = {"intercept": -0.6, "fixed": 1.9, "sigma": 0.3, "phi": 0.5}
    data = mb.simulate(table=table[:100], simulations=options.simulations, **model, **truth)
    fits = mb.fit_many({at: model | {"table": own.table, "seed": at} for at, own in enumerate(data)}, client=client)

    covered = []
    for name, fit in fits.items():
        own, summary, areas = data[int(name)], fit.summary(), fit.areas()
        hits = own.parameters[summary.index].between(summary["q025"], summary["q975"])
        covered.append({**hits, "risks": own.areas["risk"].between(areas["q025"], areas["q975"]).mean()})
    print(fits.summary()["status"].value_counts().to_string(), end="\n\n")
    print(pd.DataFrame(covered).agg(["mean", "sem"]).T.round(3).set_axis(["coverage", "error"], axis=1))


if __name__ == "__main__":
    main()
