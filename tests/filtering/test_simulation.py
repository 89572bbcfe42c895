import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import lleest
from lleest import Model
from tests.helpers import OU, OU_TRUTH

GBM = Model(lambda t, x, p: -0.5 * x, lambda t, x, p: 0.4 * x, initial_mean=[2.0])


def test_a_linear_model_is_drawn_from_its_exact_law():
    times = np.array([0, 0.2, 1.5, 1e6])
    data = lleest.simulate(OU, times, OU_TRUTH, key=0, count=20_000)
    cov = np.exp(-0.7 * np.abs(times[:, None] - times)) / 1.4
    np.testing.assert_allclose(data.states.mean(0), 2, atol=0.025)
    np.testing.assert_allclose(np.cov(data.states[..., 0].T), cov, atol=0.025)
    assert scipy.stats.kstest((data.values - data.states).ravel() / 0.4, "norm").pvalue > 0.01


@pytest.mark.parametrize("scheme", ["ll", "euler"])
def test_geometric_brownian_motion_is_lognormal(scheme):
    data = lleest.simulate(GBM, [0, 1], {}, key=1, count=4000, scheme=scheme)
    z = (np.log(data.states[:, 1, 0] / 2) + 0.58) / 0.4
    assert scipy.stats.kstest(z, "norm").pvalue > 0.01
    np.testing.assert_array_equal(data.values, data.states)


def test_euler_takes_the_steps_it_is_given_with_interpolated_inputs():
    model = Model(lambda t, x, p, u: u["push"] - x, initial_mean=[1.0], inputs=["push"])
    options = {"key": 0, "inputs": {"push": [0, 2]}, "hold": "linear"}
    euler = lleest.simulate(model, [0, 1], {}, scheme="euler", step_size=0.5, **options)
    assert euler.states[1, 0] == pytest.approx(0.5 + 0.5 * (1 - 0.5))
    assert lleest.simulate(model, [0, 1], {}, **options).states[1, 0] == pytest.approx(3 / np.e)
    assert (euler.hold, list(euler.inputs["push"])) == ("linear", [0, 2])


@pytest.mark.parametrize("d", [2, 7])
def test_singular_and_correlated_covariances(d):
    noise = np.array([[1, 0.6], [0.6, 0.5]])
    model = Model(
        lambda t, x, p: 0 * x,
        lambda t, x, p: jnp.ones((d, 1)),
        lambda t, x, p: x[:2],
        noise_cov=noise,
        initial_mean=np.zeros(d),
        initial_cov=np.ones((d, d)),
    )
    data = lleest.simulate(model, [0, 1], {}, key=2, count=10_000)
    np.testing.assert_allclose(data.states[..., 0], data.states[..., -1], atol=1e-12)
    np.testing.assert_allclose(data.states[..., 0].var(0), [1, 2], rtol=0.05)
    np.testing.assert_allclose(
        np.cov((data.values - data.states[..., :2])[:, 1].T), noise, rtol=0.05
    )


def test_seeds_repeat_and_series_do_not_depend_on_the_count():
    def draw(key, count):
        return lleest.simulate(OU, [0, 1, 2], OU_TRUTH, key=key, count=count).values

    np.testing.assert_array_equal(draw(3, 2), draw(jax.random.key(3), 2))
    np.testing.assert_array_equal(draw(3, 2), draw(jax.random.PRNGKey(3), 2))
    np.testing.assert_allclose(draw(3, 2)[0], draw(3, None), rtol=1e-11)
    assert not np.any(draw(3, 2) == draw(4, 2))


def test_memory_does_not_grow_with_the_steps(x64):
    def scratch(steps):
        def paths(key):
            return lleest.simulate(GBM, [0, 1], {}, key=key, count=50, steps=steps, scheme="euler")

        return (
            jax.jit(paths).lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes
        )

    assert scratch(10**7) == scratch(10)


def test_a_path_that_fails_warns_and_is_nan_from_there():
    model = Model(
        lambda t, x, p: -jnp.ones(1), lambda t, x, p: 1e-3 * jnp.sqrt(x), initial_mean=1.5
    )
    with pytest.warns(RuntimeWarning, match="series 0 at row 2"):
        data = lleest.simulate(model, [0, 1, 2, 3], {}, key=0, scheme="euler")
    assert list(np.isnan(data.values[:, 0])) == [False, False, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "a"}, "key: got 'a'"),
        ({"count": 0}, "count: got 0"),
        ({"scheme": "milstein"}, "scheme: got 'milstein'"),
        ({"times": [1, 0]}, "times: row 1"),
        ({"params": OU_TRUTH | {"rate": -1}}, "no_stationary_state"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        lleest.simulate(OU, **{"times": [0, 1, 2], "params": OU_TRUTH, "key": 0} | options)
