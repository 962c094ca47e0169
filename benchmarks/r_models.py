"""Models that R evaluates, against the same models sampled without R.

    python benchmarks/r_models.py [own_model] [sparse_mbym]

``own_model`` is an author's own rgeneric, against NumPyro's NUTS on a dense model written by hand. ``sparse_mbym`` is
the sparse multivariate BYM written as an rgeneric, against the built-in one. They need R, and ``MBYM_DATA``.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import mbym_jax as mb
from mbym_jax.data.files.r_matrices import sparse_matrix
from mbym_jax.data.files.r_objects import read_r_objects
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.results.diagnostics import summarise

MODELS = Path(__file__).parents[1] / "tests" / "r_code" / "models.R"


def in_r(code: str, *arguments: object) -> str:
    """Run R code after the tests' models. It finds the arguments in ``given``."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "script.R")
        script.write_text(f"given <- commandArgs(TRUE)\nsource(given[length(given)])\n{code}\n")
        ran = subprocess.run(["Rscript", script, *map(str, arguments), MODELS], capture_output=True, text=True)
    assert not ran.returncode, ran.stderr
    return ran.stdout


def own_model_by_hand(folder: Path, table: pd.DataFrame) -> Callable[[], None]:
    """Return a NumPyro model of ``own_model_in_r``, which takes only its two matrices from the file."""
    (scope,) = read_r_objects(folder / "own.RData")["own"]["f"]["rgeneric"]["definition"].scopes()
    inside, across = (sparse_matrix(scope.variable(name)).toarray() for name in ("inside", "across"))

    def model() -> None:
        theta1 = numpyro.sample("theta1", dist.Normal(1, 1.5))
        theta2 = numpyro.sample("theta2", dist.Normal(0, 1))
        intercept = numpyro.sample("intercept", dist.ImproperUniform(dist.constraints.real, (), ()))
        slope = numpyro.sample("slope", dist.Normal(0, 1000**0.5))
        lower = jnp.linalg.cholesky(inside + jnp.exp(theta2) * across + 0.05 * np.eye(len(inside)))
        noise = numpyro.sample("noise", dist.Normal().expand([len(inside)]))
        effect = jnp.exp(-theta1 / 2) * jax.scipy.linalg.solve_triangular(lower.T, noise)
        numpyro.deterministic("log_jacobian", jnp.log(jnp.diagonal(lower) * jnp.exp(theta1 / 2)).sum())
        eta = intercept + slope * table["nw"].to_numpy() + numpyro.deterministic("effect", effect)
        numpyro.sample("y", dist.Poisson(table["E"].to_numpy() * jnp.exp(eta)), obs=table["y"].to_numpy())

    return model


def sparse_mbym(data: Path, folder: Path) -> tuple[Translation, Translation]:
    """Translate the reference fit of the sparse multivariate BYM: with its code in R, and as the built-in model."""
    graph, fit = mb.read_graph(data / "data/sids/sids.graph"), data / "reference/inla/sids_mbym_sparse/fit.rds"
    np.savetxt(folder / "W.txt", graph.adjacency.toarray())
    code = """
        model <- sparse_mbym(Matrix(unname(as.matrix(read.table(given[1]))), sparse = TRUE), 2)
        A <- kronecker(cbind(0, 0, diag(2)), matrix(1, 1, 100))
        e <- c(0, 0)
        save(model, A, e, file = given[2])
    """
    in_r(code, folder / "W.txt", folder / "model.RData")
    given = {"objects": folder / "model.RData", "run_r": True}
    return mb.translate(fit, **given), mb.translate(fit, **given, layout="note")


def mbym_quantities(through_r: mb.Fit, built_in: mb.Fit) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the draws ``(chain, draw, ...)`` of the same quantities from each."""
    ours, theirs = through_r.idata.posterior, built_in.idata.posterior
    theta = np.stack([ours[f"f_ID_theta{number}"].values for number in range(1, 6)], axis=-1)
    lower = np.linalg.cholesky(theirs["covariance"].values)
    of_lower = [np.log(lower[..., 0, 0]), np.log(lower[..., 1, 1]), lower[..., 1, 0]]
    effect = theirs["effect"].values.mT.reshape(*lower.shape[:2], -1)
    return (
        {"beta": ours["beta"].values, "phi": 1 / (1 + np.exp(-theta[..., :2])), "Sigma": theta[..., 2:]}
        | {"effect": ours["f_ID"].values[..., : effect.shape[-1]]},
        {"beta": theirs["beta"].values, "phi": theirs["phi"].values, "Sigma": np.stack(of_lower, -1), "effect": effect},
    )


def gaps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the differences of the means, and then of the variances, in Monte Carlo errors."""
    centre, found = other.mean(axis=(0, 1)), []
    for power in (1, 2):
        first, second = (summarise(np.moveaxis((np.atleast_3d(x) - centre) ** power, -1, 0)) for x in (one, other))
        found.append((first["mean"] - second["mean"]) / np.hypot(first["mcse_mean"], second["mcse_mean"]))
    return np.array(found)


def _timed(translation: Translation) -> mb.Fit:
    began, before = time.perf_counter(), os.times()
    fit = mb.fit(**translation.keywords, progress=False)
    in_python, of_r = (sum(os.times()[at : at + 2]) - sum(before[at : at + 2]) for at in (0, 2))
    print(f"{time.perf_counter() - began:.0f} s, with {in_python:.0f} processor seconds in Python and {of_r:.0f} in R")
    print(f"converged: {fit.converged}, least ESS {fit.summary()['ess_bulk'].min():.0f}", fit.run["tuning"])
    return fit


def _report(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> None:
    for name, draws in ours.items():
        means, variances = abs(gaps(draws, theirs[name])).max(axis=1)
        print(
            f"{name}: the largest gaps are {means:.1f} Monte Carlo errors in a mean and {variances:.1f} in a variance"
        )


def run_own_model(data: Path) -> None:
    folder = data / "reference/inla_current/own_model_in_r"
    translation = mb.translate(folder / "fit.rds", objects=folder / "own.RData", run_r=True)
    posterior = _timed(translation).idata.posterior
    with jax.enable_x64(True):
        nuts = NUTS(own_model_by_hand(folder, translation.keywords["table"]), target_accept_prob=0.9)
        mcmc = MCMC(nuts, num_warmup=500, num_samples=2000, num_chains=2, chain_method="sequential", progress_bar=False)
        mcmc.run(jax.random.key(0))
        drawn = jax.device_get(mcmc.get_samples(group_by_chain=True))
    drawn["beta"] = np.stack([drawn["intercept"], drawn["slope"]], axis=-1)
    print(f"NUTS has theta1 at {drawn['theta1'].mean():.3f}, with the sd {drawn['theta1'].std():.3f}")
    names = {"beta": "beta", "theta1": "f_area_theta1", "theta2": "f_area_theta2", "effect": "f_area"}
    _report({name: posterior[ours].values for name, ours in names.items()}, drawn)


def run_sparse_mbym(data: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        translations = sparse_mbym(data, Path(folder))
    _report(*mbym_quantities(*map(_timed, translations)))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["own_model", "sparse_mbym"]:
        print(name)
        {"own_model": run_own_model, "sparse_mbym": run_sparse_mbym}[name](Path(os.environ["MBYM_DATA"]))
