"""What is found in a user's function, beside what one would write down by hand. Only the speed rests on it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro_models as models
import pytest
from numpyro import distributions as dist
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro_models import GROUP, YEARS, E, N, X, Y

import mbym_jax as mb
from mbym_jax.distributions import ICAR
from mbym_jax.runs.own_model.preparing import traced
from mbym_jax.sampling.standard.spectral_layout import _paired
from mbym_jax.sampling.target.components import components_of
from mbym_jax.traced.call import ModelCall
from mbym_jax.traced.labels import Labels

from samples import GRAPH


def read(function):
    return traced(ModelCall(function, (), {}))


def test_a_plain_model_has_the_rows_of_its_formula():
    model = read(models.bym2)
    assert (list(model.fixed.shapes), list(model.hyper.shapes)) == (["a", "b"], ["sigma", "phi"])
    np.testing.assert_allclose(model.design, np.column_stack([np.ones(N), X]))
    np.testing.assert_allclose(model.observations()[0].offset, np.log(E), atol=1e-6)
    np.testing.assert_allclose(model.terms[0].projection.to_sparse().toarray(), np.eye(N))
    assert (model.is_linear, model.has_extra) == (True, False)


@pytest.mark.usefixtures("x64")
def test_a_field_scaled_by_hand_pairs_with_the_users_own_noise_and_a_size_shifts_nothing():
    model = read(models.scaled_by_hand)
    (stage,) = _paired(components_of(model), model.rows)
    assert [component.term.site.name for component in stage.components] == ["field", "noise"]
    values = numpyro.handlers.substitute(model.hyperparameters, {"hyper": np.log([0.2, 0.7, 5])})()
    assert [abs(term.forms(values)[0].field_loading.item()) for term in model.terms] == pytest.approx([0.7, 0.2])
    assert (model.is_linear, model.has_extra) == (True, True)


@pytest.mark.usefixtures("x64")
def test_a_parameter_that_multiplies_a_field_in_some_rows_is_their_loading():
    model = read(models.two_responses)
    hyper = np.where(np.arange(model.hyper.size) == model.hyper.spans["b"].start, -1.7, 0.3)
    values = numpyro.handlers.substitute(model.hyperparameters, {"hyper": hyper})()
    pattern = model.terms[0]
    matrix = pattern.projection.to_sparse(np.asarray(pattern.all_loadings(values))).toarray()
    np.testing.assert_allclose(matrix, np.vstack([np.eye(N), -1.7 * np.eye(N)]))


def test_a_row_that_sums_areas_reads_each_by_its_share():
    model = read(models.grouped)
    matrix = model.terms[0].projection.to_sparse().toarray()
    np.testing.assert_array_equal(matrix > 0, np.arange(5)[:, None] == GROUP)
    np.testing.assert_allclose(matrix.sum(axis=1), 1)


def labels_of(function, dims=None, coords=None):
    return Labels(read(function), ModelCall(function, (), {}), dims or {}, coords or {})


def test_axes_are_named_for_areas_periods_and_plates():
    labels = labels_of(models.space_and_time)
    assert (labels.dims["both"], labels.dims["eta"]) == (("part", "area", "time"), ("area", "time"))
    assert (labels.coords["time"].tolist(), tuple(labels.coords["area"])) == (YEARS.tolist(), GRAPH.ids)
    labels = labels_of(models.in_plates, coords={"cause": ["lung", "oral"]})
    assert (labels.dims["each"], labels.dims["sigma"], labels.dims["alike"][0]) == (
        ("cause", "area"),
        ("cause",),
        "year",
    )
    assert labels.coords["cause"].tolist() == ["lung", "oral"]


def test_rows_in_another_order_than_the_map_are_not_labelled_by_area(caplog):
    def shuffled():
        effect = sample("area", ICAR(GRAPH, models.scale()))
        models.counts(numpyro.deterministic("eta", effect[np.arange(N)[::-1]]))

    labels = labels_of(shuffled)
    assert (labels.dims["area"], labels.dims["eta"], labels.names["area"]) == (("area",), ("eta_dim_0",), "area_")
    assert "in another order" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dims": {"etta": ["area"]}}, r'dims names "etta".*nearest: "eta"'),
        ({"dims": {"eta": ["area", "time"]}}, "give each axis one name"),
        ({"coords": {"area": ["a", "b"]}}, '"area" has 2 labels'),
        ({"coords": {"year": [1, 2]}}, 'coords names "year"'),
    ],
)
def test_names_that_do_not_fit_are_refused(given, message):
    with pytest.raises(mb.InputError, match=message):
        labels_of(models.bym2, **given)


def with_a_field(rest):
    return lambda: rest(sample("effect", ICAR(GRAPH, models.scale())))


def in_a_scan(effect):
    scan(lambda last, _: (sample("step", dist.Normal(last)),) * 2, 0.0, None, length=3)


def subsampled(effect):
    with numpyro.plate("rows", N, subsample_size=5) as rows:
        sample("y", dist.Poisson(jnp.exp(effect[rows])), obs=jnp.asarray(Y)[rows])


@pytest.mark.parametrize("function", [mb.sample, mb.standardise])
@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (lambda effect: sample("true", dist.Poisson(jnp.exp(effect))), 'site "true" is discrete'),
        (
            lambda effect: models.counts(effect + np.where(X > 0, np.nan, 0), name="deaths"),
            'site "deaths" is not finite',
        ),
        (lambda effect: sample("y", dist.Normal(effect), obs=np.where(X > 0, np.inf, 0)), 'site "y" is not finite'),
        (lambda effect: sample("y", dist.Poisson((X > 0) * jnp.exp(effect)), obs=0 * Y), r'gradient .* site "y"'),
        (lambda effect: None, "nothing that the model observes"),
        (lambda effect: models.scale(), 'two sites named "sigma"'),
        (in_a_scan, 'site "step" is drawn inside scan'),
        (subsampled, 'plate "rows" takes a subsample'),
    ],
)
@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_a_model_that_cannot_be_sampled_is_refused_by_its_site(function, rest, message):
    with pytest.raises(mb.InputError, match=message):
        function(with_a_field(rest), progress=False)
    assert not numpyro.primitives._PYRO_STACK
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": "y ~ x"}, "For a formula, use fit"),
        ({"args": Y}, "args must be a tuple"),
        ({"chain": 2}, r'"chain" is not a setting of the sampler \(nearest: "chains"'),
        ({"method": "nuts"}, "NumPyro's own NUTS"),
    ],
)
def test_bad_arguments_are_refused(given, message):
    with pytest.raises(mb.InputError, match=message):
        mb.sample(**{"model": models.bym2} | given)
