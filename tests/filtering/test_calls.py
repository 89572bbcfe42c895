"""Precision, compilation and the shapes of results."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lleest
from lleest import LL, Data, Model, Param
from lleest.numerics.precision import warn_of_float32
from tests.helpers import OU, OU_TRUTH, ou_data
from tests.oracles import ou_loglik

EXAMPLE = lleest.examples.van_der_pol_frequency


def test_import_and_use_change_no_global_setting():
    script = (
        "import jax; before = dict(jax.config.values); import lleest, sys;"
        "assert dict(jax.config.values) == before and 'matplotlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
    result = lleest.filter(OU, ou_data(), OU_TRUTH)
    assert type(result.loglik) is np.float64
    assert type(result.filtered_cov) is np.ndarray
    assert result.filtered_cov.dtype == np.float64
    assert jnp.zeros(1).dtype == jnp.float32


def test_float32_under_a_transformation_warns_once_and_keeps_the_gaps():
    warn_of_float32.cache_clear()
    data = ou_data()
    data = Data(data.times + 1.7e9, data.values)
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        value = jax.jit(lambda p: lleest.loglik(OU, data, p))(OU_TRUTH)
    assert value.dtype == jnp.float32
    assert value == pytest.approx(lleest.loglik(OU, data, OU_TRUTH), rel=1e-5)
    gradient = jax.grad(lambda p: lleest.loglik(OU, data, p))(OU_TRUTH)  # a warning would raise
    assert np.isfinite(gradient["rate"])


def test_new_values_of_the_same_shape_do_not_recompile(compilations):
    def call(seed, steps, params):
        data = Data(np.arange(5.0) + seed, np.random.default_rng(seed).normal(size=5))
        return lleest.loglik(EXAMPLE.model, data, params, method=LL(steps=steps))

    with compilations() as first:
        call(0, 4, {"alpha": 1.0, "sigma": 0.5})
    with compilations() as second:
        call(1, 9, {"alpha": 2, "sigma": Param(np.float32(0.7), lower=0)})
    assert first
    assert not second


def test_the_program_does_not_grow_with_steps_or_rows(x64):
    def size(rows, steps):
        def value(p, values):
            return lleest.loglik(EXAMPLE.model, Data(np.arange(rows), values), p, method=LL(steps))

        program = jax.jit(jax.grad(value)).lower(EXAMPLE.params, np.zeros(rows)).as_text()
        return program.count("\n")

    assert size(1000, 512) <= size(10, 2)


def test_a_batch_keeps_its_order():
    values = np.random.default_rng(0).normal(size=(101, 6, 1))
    expected = [ou_loglik(np.arange(6.0), z[:, 0], 0.7, 2, 1, 0.16) for z in values]
    np.testing.assert_allclose(lleest.loglik(OU, Data(np.arange(6), values), OU_TRUTH), expected)


def test_a_list_of_series_equals_each_alone():
    series = [ou_data(rows, seed=rows) for rows in (1, 2, 9)]
    together = lleest.filter(OU, series, OU_TRUTH)
    for data, result in zip(series, together, strict=True):
        alone = lleest.filter(OU, data, OU_TRUTH)
        np.testing.assert_allclose(result.filtered_mean, alone.filtered_mean, rtol=1e-11)
        assert result.loglik == pytest.approx(alone.loglik, rel=1e-11)
    np.testing.assert_allclose(lleest.loglik(OU, series, OU_TRUTH), [r.loglik for r in together])


def test_a_nonlinear_observation_is_linearised_at_the_prediction():
    model = Model(
        lambda t, x, p: -x,
        observe=lambda t, x, p: x**3,
        noise_cov=lambda t, x, p: x**2,
        initial_mean=[2.0],
        initial_cov=0.5,
    )
    result = lleest.filter(model, Data([0, np.log(2)], [np.nan, 1.5]), {})
    variance = 9 * 0.125 + 1
    assert result.innovation_cov[1, 0, 0] == pytest.approx(variance)
    assert result.filtered_mean[1, 0] == pytest.approx(1 + 3 * 0.125 / variance * 0.5)


@pytest.mark.filterwarnings("ignore:lleest is running in float32")
def test_a_call_in_float32_leaves_later_calls_their_digits():
    def problem():
        A, G = np.array([[-0.1, 0.3], [-0.7, -0.2]]), np.array([0.1, 0.3])
        model = Model(
            lambda t, x, p: p * (A @ x), lambda t, x, p: jnp.asarray(G), None, 0.1, [1.1, 0.1]
        )
        return model, Data([0, 1.1, 2.3], 0.1 * np.arange(6).reshape(3, 2))

    model, data = problem()
    single = jax.jit(lambda p: lleest.loglik(model, data, p))
    assert single(1.0) == pytest.approx(lleest.loglik(*problem(), 1.0), rel=1e-5)
    assert lleest.loglik(model, data, 1.0) == lleest.loglik(*problem(), 1.0)


@pytest.mark.filterwarnings("ignore:lleest is running in float32")
@pytest.mark.parametrize(
    "method", [LL(8), lleest.AdaptiveLL(1e-2), lleest.MomentODE(), lleest.MonteCarlo(16)], ids=repr
)
def test_each_method_serves_both_precisions_in_turn(method):
    def value(model, p):
        return lleest.loglik(model, Data([0, 0.4, 1], [1, 1.3, 1.2]), p, method=method)

    def twin(factor):
        return dataclasses.replace(EXAMPLE.model, observe=lambda t, x, p: factor * x[:1] / factor)

    before = value(twin(2.0), EXAMPLE.params)
    single = jax.jit(lambda p: value(EXAMPLE.model, p))
    assert single(EXAMPLE.params) == pytest.approx(before, rel=1e-3)
    assert value(twin(4.0), EXAMPLE.params) == pytest.approx(before, rel=1e-13)
