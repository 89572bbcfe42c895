"""The smoother and forecasts, against statsmodels on linear models."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import lleest
from lleest import LL, AdaptiveLL, Data, Exact, Model, MomentODE, MonteCarlo, examples
from tests.oracles import stable_transition

A, G = np.array([[0, 1], [-2, -0.4]]), np.array([[0], [0.8]])
C, R = np.array([[1, 0], [0.5, 1]]), np.array([[0.1, 0.02], [0.02, 0.2]])
MODEL = Model(
    lambda t, x, p, u: A @ x + jnp.array([0, u["push"]]),
    lambda t, x, p, u: G,
    lambda t, x, p, u: C @ x,
    noise_cov=R,
    initial_mean=[1.0, 0.0],
    initial_cov=[0.5, 0.0],
    inputs=["push"],
)
RNG = np.random.default_rng(0)
TIMES, PUSH = np.cumsum(RNG.uniform(0.2, 0.8, 25)), RNG.normal(size=25)
VALUES = np.where(RNG.random((25, 2)) < 0.25, np.nan, RNG.normal(size=(25, 2)))
DATA = Data(TIMES, VALUES, {"push": PUSH})


def peer(times, values, push):
    transition, _ = stable_transition(A, G)
    steps = [transition(0, gap) for gap in np.diff(times, append=times[-1] + 1)]
    smoother = KalmanSmoother(2, 2, 2, tolerance=0)
    smoother.bind(np.ascontiguousarray(values))
    smoother["design"], smoother["obs_cov"], smoother["selection"] = C, R, np.eye(2)
    smoother["transition"] = np.stack([F for F, _, _ in steps], -1)
    smoother["state_cov"] = np.stack([Q for _, _, Q in steps], -1)
    offsets = [np.linalg.solve(A, F - np.eye(2))[:, 1] for F, _, _ in steps]
    smoother["state_intercept"] = np.stack(offsets, -1) * push
    smoother.initialize_known(np.array([1.0, 0]), np.diag([0.5, 0]))
    return smoother.smooth()


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, np.moveaxis(expected, -1, 0), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (LL(), 1e-8),
        (AdaptiveLL(), 1e-8),
        (MomentODE(steps=256), 1e-8),
        (MonteCarlo(512, 128), 1e-4),
    ],
    ids=repr,
)
def test_smoothed_states_equal_statsmodels(method, tolerance):
    result, expected = lleest.smooth(MODEL, DATA, {}, method=method), peer(TIMES, VALUES, PUSH)
    close(result.smoothed_mean, expected.smoothed_state, tolerance)
    close(result.smoothed_cov, expected.smoothed_state_cov, tolerance)
    close(result.signal_mean, C @ expected.smoothed_state, 2 * tolerance)


def test_between_observations():
    between = TIMES[[9, 3]] + 0.1
    times, values = np.insert(TIMES, [4, 10], between[::-1]), np.insert(VALUES, [4, 10], np.nan, 0)
    expected = peer(times, values, np.insert(PUSH, [4, 10], PUSH[[3, 9]]))
    result = lleest.smooth(MODEL, DATA, {}, times=between)
    close(result.smoothed_mean, expected.smoothed_state[:, [11, 4]])
    close(result.smoothed_cov, expected.smoothed_state_cov[..., [11, 4]])
    linear = dataclasses.replace(DATA, hold="linear")
    plain, dense = (lleest.smooth(MODEL, linear, {}, times=t) for t in (None, [*TIMES, *between]))
    np.testing.assert_allclose(dense.smoothed_mean[:25], plain.smoothed_mean, atol=1e-10)


def test_forecasts_equal_statsmodels():
    future, push = TIMES[-1] + np.array([0.3, 2, 40]), np.array([2.0, -1, 7])
    values = np.vstack([VALUES, np.full((3, 2), np.nan)])
    expected = peer(np.append(TIMES, future), values, np.append(PUSH, push))
    result = lleest.forecast(MODEL, DATA, {}, future, inputs={"push": push})
    close(result.state_mean, expected.predicted_state[:, 25:28])
    close(result.observation_mean, expected.forecasts[:, 25:])
    close(result.observation_cov, expected.forecasts_error_cov[..., 25:])
    half = 1.6448536269514722 * expected.forecasts_error_cov[0, 0, 25:] ** 0.5
    np.testing.assert_allclose(result.interval(0.9)[1][:, 0], expected.forecasts[0, 25:] + half)


@pytest.mark.parametrize("method", [LL(), AdaptiveLL()], ids=repr)
def test_predictions_several_rows_ahead(method):
    result = lleest.forecast(MODEL, DATA, {}, ahead=3, method=method)
    for row in (0, 2, 3, 11, 24):
        expected = peer(TIMES, np.where(np.arange(25)[:, None] > row - 3, np.nan, VALUES), PUSH)
        np.testing.assert_allclose(
            result.observation_mean[row], expected.forecasts[:, row], atol=1e-8
        )
        np.testing.assert_allclose(
            result.state_cov[row], expected.predicted_state_cov[..., row], atol=1e-8
        )


def test_a_closed_form_smooths_like_fine_steps():
    example = examples.multiplicative
    data = lleest.simulate(example.model, example.times(), example.params, key=0, count=2)
    assert isinstance(example.exact, Exact)
    exact, fine = (
        lleest.smooth(example.model, data, example.params, method=m)
        for m in (example.exact, LL(2048))
    )
    np.testing.assert_allclose(exact.smoothed_mean, fine.smoothed_mean, atol=1e-6)
    np.testing.assert_allclose(exact.smoothed_cov, fine.smoothed_cov, rtol=1e-4)


def test_a_nonlinear_ode_on_coarse_steps_keeps_valid_covariances():
    model = dataclasses.replace(examples.van_der_pol_input.model, diffusion=None, initial_cov=0.1)
    data = lleest.simulate(model, np.arange(20), {"alpha": 0.5}, key=0)
    for series in lleest.smooth(model, [data, Data([0], [1.0])], {"alpha": 0.5}, method=LL(2)):
        assert np.linalg.eigvalsh(series.smoothed_cov).min() > -1e-12
        assert (series.smoothed_cov[:, 0, 0] <= 1.001e-3).all()


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lleest.smooth, {"times": [1e3]}, "use forecast"),
        (lleest.forecast, {"times": [1.0]}, "use smooth"),
        (lleest.forecast, {"times": [1e3]}, r"inputs: got \[\], wanted \['push'\]"),
        (lleest.forecast, {}, "exactly one"),
    ],
)
def test_bad_times(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(MODEL, DATA, {}, **options)
