"""The precisions of the packages' multivariate models, to hold against one that R or the file shows.

Each is ``sum_j (u_j u_j') (x) R_j``, where ``u_j`` is a column of ``M^-1`` for the loadings ``M``, and ``R_j`` is the
precision of the j-th factor on the map.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit

from mbym_jax.graph import Graph
from mbym_jax.inla.read.configs import ShownPrecision

# As a share of a product with the precision. Code often scales its graph as R-INLA does, which is good to about 1e-4.
TOLERANCE = 2e-3


def _covariance(name: str, entries: np.ndarray, outcomes: int) -> np.ndarray:
    """INLAMSM has log precisions and any correlations. The others have a Cholesky factor with a log diagonal."""
    lower = np.zeros((outcomes, outcomes))
    columns, rows = np.triu_indices(outcomes, 1)  # R fills a lower triangle by column
    if not name.startswith("inlamsm"):
        lower[rows, columns] = entries[outcomes:]
        lower += np.diag(np.exp(entries[:outcomes]))
        return lower @ lower.T
    if len(entries) > outcomes:
        lower[rows, columns] = 2 * expit(entries[outcomes:]) - 1
    sd = np.exp(-entries[:outcomes] / 2)
    return (np.eye(outcomes) + lower + lower.T) * np.outer(sd, sd)


def _factors(name: str, theta: np.ndarray, outcomes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``M^-1``, and each factor's ``alpha`` or ``phi``. An intrinsic CAR's is 1."""
    count = 0 if name.endswith(("imcar", "icar")) else 1 if name.endswith("pmcar") else outcomes
    shares = np.resize(expit(theta[:count]) if count else 1.0, outcomes)
    if name == "inlamsm:mmodel":
        return np.linalg.inv(theta[count:].reshape(outcomes, outcomes).T), shares
    covariance = _covariance(name, theta[count:], outcomes)
    if name == "note:sparse":
        spatial, noise = (covariance * np.sqrt(np.outer(part, part)) for part in (shares, 1 - shares))
        shares, unmixing = linalg.eigh(spatial, spatial + noise)
        return unmixing, shares
    values, vectors = np.linalg.eigh(covariance)
    return (vectors / np.sqrt(values))[:, ::-1], shares


def _on_map(name: str, graph: Graph, share: float, x: np.ndarray) -> np.ndarray:
    """Multiply ``x`` by one factor's precision."""
    if name.startswith("note"):
        scaled = sparse.diags_array(graph.scale_factors[graph.component]) @ graph.laplacian
        scaled += sparse.diags_array(graph.is_island * 1.0)
        return scaled @ spsolve(sparse.csc_array(share * sparse.eye_array(graph.n) + (1 - share) * scaled), x)
    independent = 1.0 if name == "bigdm:lcar" else graph.laplacian.diagonal()
    return share * (graph.laplacian @ x) + (1 - share) * independent * x


def _shown_times(matrix: sparse.csr_array, x: np.ndarray) -> np.ndarray:
    """Multiply by the precision of the effect. Any second part is integrated out, so its signs do not matter."""
    effect, second = slice(len(x)), slice(len(x), None)
    product = matrix[effect][:, effect] @ x
    if matrix.shape[0] > len(x):
        linked = matrix[second][:, effect]
        product -= linked.T @ spsolve(sparse.csc_array(matrix[second][:, second]), linked @ x)
    return product


def gap(name: str, graph: Graph, outcomes: int, shown: ShownPrecision) -> float:
    """Return the share by which a precision, without any ``diagonal``, differs from that of the model ``name``."""
    x = np.random.default_rng(0).standard_normal((outcomes, graph.n))
    if name.startswith("note"):  # whose spatial part sums to zero
        means = np.array([np.bincount(graph.component, row) for row in x]) / graph.component_sizes
        x -= means[:, graph.component]
    unmixing, shares = _factors(name, shown.theta, outcomes)
    factors = [_on_map(name, graph, share, row) for share, row in zip(shares, unmixing.T @ x, strict=True)]
    assumed = (unmixing @ factors).ravel()
    return float(np.linalg.norm(_shown_times(shown.matrix, x.ravel()) - assumed) / np.linalg.norm(assumed))
