import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lleest
from lleest import Data, Model
from tests.oracles import stable_transition

STATIONARY = {"initial_mean": "stationary", "initial_cov": "stationary", "noise_cov": 1.0}
ONE_ROW = Data([0.0], [np.nan])


def first(model, params, data=ONE_ROW):
    result = lleest.filter(model, data, params)
    return result.predicted_mean[0], result.predicted_cov[0], result.status


def test_linear_model_whose_size_nothing_states():
    model = Model(
        drift=lambda t, x, p, u: jnp.array([x[1], u["force"] - 2 * x[0] - 0.3 * x[1]]),
        diffusion=lambda t, x, p, u: jnp.array([[0.0], [0.7]]),
        observe=lambda t, x, p, u: x[0],
        inputs=["force"],
        **STATIONARY,
    )
    mean, cov, _ = first(model, {}, Data([0, 1], [0, 0], {"force": [3, 100]}))
    _, expected = stable_transition(np.array([[0, 1], [-2, -0.3]]), np.array([[0], [0.7]]))
    np.testing.assert_allclose(mean, [1.5, 0], atol=1e-14)
    np.testing.assert_allclose(cov, expected, atol=1e-13)


def test_multiplicative_noise_widens_the_stationary_variance():
    model = Model(lambda t, x, p: 2 * (3 - x), lambda t, x, p: p * x, **STATIONARY)
    assert first(model, 1.0)[1][0, 0] == pytest.approx(9 / (4 - 1), rel=1e-12)
    assert first(model, 2.5)[2].name == "no_stationary_state"


LOGISTIC = Model(lambda t, x, p: x * (1 - x / p), lambda t, x, p: 0.1 * jnp.ones(1), **STATIONARY)


@pytest.mark.parametrize("capacity", [1e-3, 0.5, 2.0, 40.0, 1e6])
def test_nonlinear_model_settles_at_its_stable_root(capacity):
    mean, cov, _ = first(LOGISTIC, capacity)
    np.testing.assert_allclose([mean[0], cov[0, 0]], [capacity, 0.005], rtol=1e-10)


def test_two_nonlinear_states_leave_an_unstable_root():
    model = Model(
        drift=lambda t, x, p: jnp.array([x[0] * (1 - x[0] / 500), jnp.sqrt(x[0]) - x[1]]),
        observe=lambda t, x, p: x[:1],
        **STATIONARY,
    )
    np.testing.assert_allclose(first(model, {})[0], [500, 500**0.5], rtol=1e-10)


def test_derivatives_of_a_nonlinear_root(x64):
    model = Model(lambda t, x, p: p - x**3, **STATIONARY)
    curvature = jax.hessian(lambda p: first(model, p)[0][0])(8.0)
    assert curvature == pytest.approx(-2 / 9 * 8 ** (-5 / 3), rel=1e-10)


def test_a_given_mean_picks_the_well_for_a_stationary_covariance():
    def variance(mean):
        model = Model(
            lambda t, x, p: -x * (x - 1) * (x + 2),
            lambda t, x, p: jnp.ones(1),
            **STATIONARY | {"initial_mean": [mean]},
        )
        return first(model, {})[1][0, 0]

    assert (variance(0.8), variance(-1.7)) == pytest.approx((1 / 6, 1 / 12))


@pytest.mark.parametrize("rate", [0.0, 0.5])
def test_an_unstable_model_has_no_stationary_state(rate):
    model = Model(lambda t, x, p: p * x, lambda t, x, p: jnp.ones(1), **STATIONARY)
    assert first(model, rate)[2].name == "no_stationary_state"


def test_too_many_states_are_refused_before_memory_runs_out():
    model = Model(lambda t, x, p: -x, **STATIONARY)
    with pytest.raises(ValueError, match="at most 64 states"):
        first(model, {}, Data([0], np.zeros((1, 200))))
