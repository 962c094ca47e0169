import numpy as np

from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.warmup.search import Cost
from mbym_jax.sampling.warmup.spread import widened


def test_only_a_hyperparameter_with_a_heavy_tail_gets_a_wider_proposal():
    def log_density(x):
        return -(x[0] ** 2) / 2 - min(x[1] ** 2 / 2, 2 + abs(x[1]) ** 0.5)

    found = widened(Proposal.unit(2), Cost(log_density))
    assert found.cholesky[0, 0] == 1
    assert found.cholesky[1, 1] >= 2
    np.testing.assert_allclose(found.cholesky @ found.inverse_cholesky, np.eye(2))
