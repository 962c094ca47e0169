"""When ``target_ess`` lets a run stop."""

import pytest

from mbym_jax.results.convergence import Convergence
from mbym_jax.runs.stopping import draws_to_target
from mbym_jax.settings import SamplerSettings


@pytest.mark.parametrize(
    ("parameters", "areas", "ess", "have", "more"),
    [
        (1.005, 1.02, 500, 1000, 0),
        (float("nan"), 1.02, 500, 1000, 0),
        (1.02, 1.02, 500, 1000, 500),
        (1.005, 1.06, 500, 1000, 500),
        (1.005, 1.02, 230, 1000, 1000),
        (1.02, 1.02, 500, 2800, 200),
        (1.02, 1.02, 500, 3000, 0),
    ],
)
def test_a_run_goes_on_while_ess_or_r_hat_fails(parameters, areas, ess, have, more, caplog):
    figures = {"parameters_r_hat": parameters, "areas_r_hat": areas, "parameters_ess_bulk": ess, "areas_ess_tail": 900}
    sampler = SamplerSettings(target_ess=400, max_draws=3000)
    assert draws_to_target(sampler, have, Convergence((), figures)) == pytest.approx(more, abs=1)
    assert ("R-hat still fails" in caplog.text) == (have == 3000)
