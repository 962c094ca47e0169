import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from scipy import integrate, special, stats

import mbym_jax as mb
from mbym_jax.distributions import PCPhi
from mbym_jax.models.priors.covariance import FreeLoadings
from mbym_jax.models.priors.named import PRECISION, SCALE, parse_prior
from mbym_jax.sampling.coordinates import Coordinates

import dense
from samples import ADJACENCY, GRAPH, SIDS, counts, jit, lattice, problem

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_the_pc_prior_equals_that_of_r_inla(reference_data):
    folder = reference_data / "reference" / "inla" / "oracles"
    densities = pd.read_csv(folder / "pc_phi_logdensity.csv").groupby(["graph", "u", "alpha"])
    for row in pd.read_csv(folder / "pc_phi_summary.csv").itertuples():
        prior = PCPhi(mb.read_graph(folder / f"{row.graph}.graph"), row.u, row.alpha)
        table = densities.get_group((row.graph, row.u, row.alpha))
        ours = jit(prior.log_prob)(table["phi"].to_numpy())
        assert prior.rate == pytest.approx(row.lambda_formula, rel=1e-9)
        np.testing.assert_allclose(ours, table["formula_logdens_phi_truncated"], atol=1e-6)
        # R-INLA's own table is a spline, which is this far from its formula.
        np.testing.assert_allclose(ours, table["inla_logdens_phi"], atol=row.max_abs_diff_all + 1e-6)
        assert jit(prior.cdf)(row.u) == pytest.approx(row.inla_P_phi_lt_u, abs=1e-3)


def test_a_graph_without_edges_has_no_pc_prior(caplog):
    graph = mb.Graph.from_adjacency(np.zeros((13, 13)))
    with pytest.raises(mb.InputError, match="no edges"):
        PCPhi(graph)
    assert (problem(graph=graph, latent="bym2").model.terms[0].structure.field.structure.toarray() == np.eye(13)).all()
    assert "13 are islands" in caplog.text
    assert "phi has no effect" in caplog.text


def test_the_pc_prior_reports_the_probability_that_results():
    assert "P(phi < 0.5) = 0.688" in PCPhi(mb.read_graph(SIDS / "sids.graph")).note()


@pytest.mark.parametrize("islands_and_lattice", [False, True], ids=["eigenvalues", "sparse"])
def test_the_pc_prior_equals_its_formula(islands_and_lattice):
    from scipy.linalg import block_diag

    adjacency = block_diag(ADJACENCY, lattice(25, 25).adjacency.toarray()) if islands_and_lattice else ADJACENCY
    graph = mb.Graph.from_adjacency(adjacency)
    scaled = dense.laplacian(adjacency) * graph.scale_factors[graph.component] + np.diag(graph.is_island)
    excess = np.linalg.eigvalsh(np.linalg.pinv(scaled, rcond=1e-10, hermitian=True)).round(12) - 1

    def distance(phi):
        return np.sqrt(np.sum(phi * excess - np.log1p(phi * excess)))

    rate, phi = -np.log(0.4) / distance(0.3), np.array([1e-4, 0.01, 0.3, 0.9, 0.9999])
    mass = np.exp(-rate * distance(special.expit(-165 / 13))) - np.exp(-rate * distance(special.expit(12)))
    slopes = [np.sum(own * excess**2 / (1 + own * excess)) / (2 * distance(own)) for own in phi]
    expected = np.log(rate * np.array(slopes) / mass) - rate * np.array([distance(own) for own in phi])
    np.testing.assert_allclose(
        jit(PCPhi(graph, 0.3, 0.6).log_prob)(phi), expected, atol=1e-5 if islands_and_lattice else 1e-8
    )


def test_the_pc_prior_is_normalised_and_its_draws_follow_it():
    prior, logits = PCPhi(GRAPH), np.linspace(-12.69, 11.9999, 4001)
    phi = special.expit(logits)
    cumulative = integrate.cumulative_simpson(np.exp(jit(prior.log_prob)(phi)) * phi * (1 - phi), x=logits, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=1e-5)
    draws = jit(lambda key: prior.sample(key, (3000,)))(jax.random.key(0))
    assert stats.kstest(draws, lambda x: np.interp(x, phi, cumulative)).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "kind", "cdf"),
    [
        ("pc(0.5, 0.1)", SCALE, lambda x: 1 - 0.1 ** (x / 0.5)),
        ("halfnormal(2)", SCALE, stats.halfnorm(scale=2).cdf),
        ("chi(3)", SCALE, stats.chi(3).cdf),
        ("gamma_precision(2, 0.3)", SCALE, lambda x: stats.gamma(2, scale=1 / 0.3).sf(x**-2.0)),
        ("gamma(2, 0.3)", PRECISION, stats.gamma(2, scale=1 / 0.3).cdf),
        ("pc(0.5, 0.1)", PRECISION, lambda x: 0.1 ** (x**-0.5 / 0.5)),
    ],
)
def test_named_priors_have_their_closed_forms(text, kind, cdf):
    prior, x = parse_prior("sigma", text, kind), np.array([0.3, 1.0, 2.5])
    np.testing.assert_allclose(np.exp(jit(prior.log_prob)(x)), (cdf(x + 1e-6) - cdf(x - 1e-6)) / 2e-6, rtol=1e-4)
    assert stats.kstest(jit(lambda key: prior.sample(key, (2000,)))(jax.random.key(0)), cdf).pvalue > 1e-4


LOWER, BELOW = np.tril_indices(3), np.tril_indices(3, -1)


def sd_and_correlation(covariance):
    sd = covariance.diagonal() ** 0.5
    return sd, (covariance / sd / sd[:, None])[BELOW]


def inlamsm_theta(covariance):
    sd, correlation = sd_and_correlation(covariance)
    return jax.numpy.concatenate([-2 * jax.numpy.log(sd), jax.scipy.special.logit((correlation + 1) / 2)])


def inlamsm_density(covariance):
    sd, correlation = sd_and_correlation(covariance)
    wishart = stats.wishart(7, np.eye(3)).logpdf(np.linalg.inv(covariance))
    return wishart + np.log(sd**-2).sum() + np.log((1 - correlation**2) / 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "variables", "density"),
    [
        ({"preset": "bigdm"}, lambda s: s[LOWER], stats.wishart(5, np.eye(3)).logpdf),
        ({"covariance": "wishart(4.5, 0.2)"}, lambda s: s[LOWER], stats.wishart(4.5, 0.2 * np.eye(3)).logpdf),
        ({"covariance": "wishart_precision(6, 2)"}, lambda s: s[LOWER], stats.invwishart(6, np.eye(3) / 2).logpdf),
        ({"covariance": dist.Wishart(5.0, np.eye(3))}, lambda s: s[LOWER], stats.wishart(5, np.eye(3)).logpdf),
        (
            {"covariance": "lkj(2.5)", "sigma": "pc(1, 0.1)"},
            lambda s: jax.numpy.concatenate(sd_and_correlation(s)),
            lambda s: 1.5 * np.log(np.linalg.det(s) / s.diagonal().prod()) + np.log(0.1) * (s.diagonal() ** 0.5).sum(),
        ),
        ({"preset": "inlamsm"}, inlamsm_theta, inlamsm_density),
    ],
    ids=["bigdm", "wishart", "wishart_precision", "numpyro", "lkj", "inlamsm"],
)
def test_covariance_priors_have_their_stated_density(settings, variables, density):
    model = problem(counts(3), formula="y ~ 0", latent="imcar", **settings).model
    coordinates = Coordinates(model)

    def covariance(theta):
        root = coordinates.decode(theta)[0]["scale_tril"]
        return root @ root.T

    def at(theta):
        return covariance(theta), coordinates.decode(theta)[1], jax.jacfwd(lambda t: variables(covariance(t)))(theta)

    matrices, log_priors, jacobians = jit(jax.vmap(at))(np.random.default_rng(0).normal(size=(4, 6)) / 2)
    gaps = log_priors - np.linalg.slogdet(jacobians)[1] - [density(matrix) for matrix in matrices]
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"latent": "bym2"}, {"sigma": "pc(1, 0.01)", "phi": "pc(0.5, 0.5)"}),
        ({"latent": "mbym"}, {"sigma": "pc(1, 0.01)", "phi": "uniform", "covariance": "lkj(1)"}),
        ({"latent": "bym", "preset": "inla"}, dict.fromkeys(["sigma_u", "sigma_v"], "gamma_precision(1, 5e-4)")),
        ({"latent": "bym", "sigma": 0.3, "sigma_v": "flat"}, {"sigma_u": 0.3, "sigma_v": "flat"}),
        ({"latent": "icar", "preset": "inla"}, {"sigma": "gamma_precision(1, 5e-5)"}),
        ({"latent": "iid", "preset": "inla"}, {"sigma": "gamma_precision(1, 5e-5)"}),
        (
            {"latent": "generic2", "C": np.eye(13), "preset": "inla"},
            {"tau_v": "gamma(1, 5e-5)", "tau_u": "gamma(1, 0.001)"},
        ),
        ({"latent": "mbym", "preset": "bigdm", "phi": "beta(2, 2)"}, {"covariance": "wishart(4)", "phi": "beta(2, 2)"}),
        ({"latent": "bym2", "preset": "bigdm"}, {"sigma": "flat", "phi": "uniform"}),
        ({"latent": "bym", "preset": "bigdm"}, {"sigma_u": "flat", "sigma_v": "flat"}),
        ({"latent": "icar", "preset": "bigdm"}, {"sigma": "flat"}),
        ({"latent": "mbym", "preset": "bigdm", "table": counts(1)}, {"covariance": "wishart(3)", "phi": "uniform"}),
        (
            {"latent": "leroux", "preset": "inla"},
            {"sigma": "gamma_precision(1, 5e-5)", "alpha": "logit_normal(0, 3.16227766)"},
        ),
        ({"latent": "imcar", "preset": "inlamsm", "correlated": False}, {"sigma": "flat"}),
        ({"latent": "pmcar", "preset": "inlamsm"}, {"covariance": "inlamsm_wishart(2)", "alpha": "uniform"}),
        (
            {"latent": "mmodel", "loadings": "free", "preset": "inlamsm"},
            {"free_loadings": "normal(0, 31.6227766)", "alpha": "uniform"},
        ),
    ],
)
def test_defaults_and_presets(settings, expected):
    priors = dict(problem(**settings).model.priors)
    intercept, fixed = priors.pop("intercept"), priors.pop("fixed")
    assert priors == expected
    if "preset" in settings:
        assert (intercept, fixed) == ("flat", "normal(0, 31.6227766)")


def test_fixed_and_mixed_priors_keep_their_places():
    settings = {
        "sigma": {"b": 0.7, "a": dist.Uniform(5, 6), "c": "pc(0.001, 0.01)"},
        "correlation": 0.25,
        "phi": [0, 0.5, 1],
    }
    model = problem(counts(3), intercept=2, fixed={"x": dist.Uniform(8, 9)}, **settings).model
    values = jit(lambda key: {k: v for k, (_, v) in model.report(handlers.seed(model.parameters, key)()).items()})(
        jax.random.key(0)
    )
    assert values["beta"][0] == 2
    assert 8 < values["beta"][1] < 9
    assert 5 < values["sigma"][0] < 6
    assert values["sigma"][1] == pytest.approx(0.7)
    assert values["sigma"][2] < 0.01
    np.testing.assert_allclose(values["correlation"][BELOW], 0.25)
    np.testing.assert_array_equal(values["phi"], [0, 0.5, 1])


@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [
        ("flat", -np.inf, np.inf),
        (dist.StudentT(3), -np.inf, np.inf),
        (dist.HalfNormal(), 0, np.inf),
        (dist.ImproperUniform(dist.constraints.positive, (), ()), 0, np.inf),
        (dist.Uniform(2, 3), 2, 3),
    ],
    ids=["flat", "student", "halfnormal", "flat-positive", "uniform"],
)
def test_any_prior_on_a_coefficient_survives_the_rescaling_of_its_covariate(prior, low, high):
    coordinates = Coordinates(
        problem(counts().eval("x = 50 * x"), intercept=0, fixed=prior, latent="iid", sigma=1).model
    )

    def at(theta):
        values, log_prior = coordinates.decode(theta)
        return values["beta"][1], (values["beta"][1], log_prior)

    slopes, (beta, log_priors) = jit(jax.vmap(jax.grad(at, has_aux=True)))(np.array([[-2.0], [0.5], [3]]))
    flat = isinstance(prior, str | dist.ImproperUniform)
    assert ((low < beta) & (beta < high)).all()
    assert np.ptp(log_priors - np.log(slopes[:, 0]) - (0 if flat else np.asarray(prior.log_prob(beta)))) < 1e-6


def without_cases(area):
    table = counts()
    return table.assign(y=table["y"].mask(table["area"].isin(area), 0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": "pc(1)"}, r"should be pc\(u, a\)"),
        ({"sigma": "pc(1, 2)"}, "between 0 and 1"),
        ({"sigma": "half_normal(1)"}, 'nearest: "halfnormal"'),
        ({"sigma": "halfnormal(nan)"}, "finite number"),
        ({"sigma": -1}, "out of range"),
        ({"sigma": dist.Normal()}, "reaches from -inf"),
        ({"sigma": [1, 2, 3]}, "lists 3 priors"),
        ({"phi": True}, "must be a prior"),
        ({"phi": 1, "mixing": "factor"}, "out of range"),
        ({"alpha": 0.5}, "no use for a prior on alpha"),
        ({"preset": "bigdm", "sigma": 1}, r'use covariance = "lkj\(1\)"'),
        ({"preset": "inal"}, 'nearest: "inla"'),
        ({"covariance": "wishart(1)"}, "df must be above 1"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"fixed": {"z": 1}}, 'names "z"'),
        ({"latent": "leroux", "alpha": "uniform(-0.5, 1)"}, "0 <= low"),
        ({"latent": "bym2", "scale": False}, "phi is a share of the variance"),
        ({"latent": "mbym", "sum_to_zero": False}, "phi is a share of the variance"),
        ({"latent": "icar", "mixing": "factor"}, "belongs to mbym"),
        ({"latent": "besag"}, "Choose from"),
        ({"latent": "generic2"}, "needs C"),
        ({"latent": "generic2", "C": np.eye(13), "constraint": "joint"}, "needs sum_to_zero = true"),
        ({"latent": "generic2", "C": dense.laplacian(ADJACENCY), "rankdef": 0}, "improper: rankdef = 0 is below"),
        ({"latent": "leroux", "determinant": "free"}, "Choose from"),
        ({"latent": "generic2", "C": np.eye(3)}, "3 rows, and there are 13 areas"),
        ({"latent": "mmodel", "loadings": "free", "free_loadings": "flat"}, "cannot be flat"),
        ({"latent": "icar", "scale": False, "table": without_cases(["7"])}, 'improper.*area "7"'),
        (
            {
                "latent": "bym",
                "per_component": False,
                "table": counts().query("area not in ['11', '12', '2', '3', '5', '8', '9']"),
            },
            "improper",
        ),
        ({"latent": "icar", "scale": False, "sum_to_zero": False, "intercept": "flat"}, "only their sum"),
        ({"preset": "inla", "latent": "bym2", "table": without_cases(GRAPH.ids)}, 'improper: the term "Intercept"'),
        ({"latent": "iid", "sigma": "flat", "table": without_cases(GRAPH.ids[1:])}, "may be improper"),
    ],
)
def test_senseless_models_are_refused(settings, message):
    with pytest.raises(mb.InputError, match=message):
        problem(**settings)


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("per_component", [True, False])
def test_flat_directions_that_data_pin_are_accepted(scale, per_component):
    model = problem(latent="bym", scale=scale, per_component=per_component).model
    assert model.terms[0].structure.field.flat == {(1, 1): 0, (1, 0): 2, (0, 1): 3, (0, 0): 5}[scale, per_component]


@pytest.mark.slow
def test_free_loadings_have_independent_normal_entries_but_for_the_signs_of_their_rows():
    loadings = FreeLoadings("normal(0, 2)", 3, 1.0)
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: handlers.seed(loadings.sample, key)()["loadings"]))(keys))
    direct = np.random.default_rng(0).normal(0, 2, drawn.shape)

    def invariants(matrices):
        outer = np.einsum("dij,dik->dijk", matrices, matrices).reshape(len(matrices), 3, -1)
        return np.column_stack([*outer.swapaxes(0, 1), outer[:, 0] * outer[:, 1], outer[:, 1] * outer[:, 2]])

    assert stats.ks_2samp(invariants(drawn), invariants(direct)).pvalue.min() > 1e-4 / 45
