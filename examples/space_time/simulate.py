"""Write cases.csv: simulated counts for North Carolina's 100 counties over 12 years, the last two of them unknown.

The log risk is 0.15 times a covariate, a BYM2 (sigma 0.25, phi 0.7), a rising trend, and a Type IV interaction
(sigma 0.12). Expected counts are in proportion to each county's births in the SIDS data. The draws are NumPy's own.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import mbym_jax as mb

YEARS = np.arange(2011, 2023)


def scaled_root(precision: np.ndarray) -> np.ndarray:
    """A root of the covariance under a zero sum, with marginal variances whose geometric mean is 1."""
    values, vectors = np.linalg.eigh(precision)
    root = vectors[:, 1:] / np.sqrt(values[1:]) @ vectors[:, 1:].T
    return root / np.exp(np.log(np.square(root).sum(axis=1)).mean() / 2)


def main() -> None:
    sids, graph = mb.load_sids()
    counties, rng = sids[sids["PERIOD"] == "79"].set_index("FIPS").loc[list(graph.ids)], np.random.default_rng(1)
    steps = np.diff(np.eye(len(YEARS)), axis=0)
    space, time = scaled_root(graph.laplacian.toarray()), scaled_root(steps.T @ steps)

    deprivation = rng.normal(size=graph.n).round(2)
    by_county = 0.25 * (0.7**0.5 * space @ rng.normal(size=graph.n) + 0.3**0.5 * rng.normal(size=graph.n))
    both = 0.12 * space @ rng.normal(size=(graph.n, len(YEARS))) @ time
    risk = np.exp((0.15 * deprivation + by_county)[:, None] + 0.2 * np.tanh((YEARS - 2016) / 3) + both)

    table = pd.MultiIndex.from_product([graph.ids, YEARS], names=["county", "year"]).to_frame(index=False)
    table["deprivation"] = np.repeat(deprivation, len(YEARS))
    table["expected"] = np.repeat(counties["BIR"].to_numpy() / 200, len(YEARS)).round(2)
    table["cases"] = pd.Series(rng.poisson(table["expected"] * risk.ravel()), dtype="Int64").where(table["year"] < 2021)
    table["true_risk"] = risk.ravel().round(3)
    table.to_csv(Path(__file__).with_name("cases.csv"), index=False)


if __name__ == "__main__":
    main()
