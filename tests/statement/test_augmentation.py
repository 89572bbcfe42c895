import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import lleest
from lleest import Data, Model, Param

SQUARED = Model(
    drift=lambda t, x, p: -0.5 * x,
    diffusion=lambda t, x, p: 0.3 * jnp.ones(1),
    observe=lambda t, x, p: p["gain"] * x**2 + t,
    noise_cov=1e-3,
    initial_mean=[2.0],
    initial_cov=0.04,
)


def test_drift_and_diffusion_follow_itos_formula():
    model, p, state = lleest.augment(SQUARED), {"gain": 3.0}, jnp.array([2.0, 99.0])
    np.testing.assert_allclose(model.drift(1.0, state, p), [-1, 1 - 12 + 3 * 0.09], rtol=1e-6)
    np.testing.assert_allclose(model.diffusion(1.0, state, p), [[0.3], [12 * 0.3]], rtol=1e-6)


@pytest.mark.parametrize("stationary", [False, True])
def test_a_quadratic_observation_gets_its_true_moments(stationary):
    start = {"initial_mean": "stationary", "initial_cov": "stationary"} if stationary else {}
    model = lleest.augment(dataclasses.replace(SQUARED, **start))
    times = np.array([1.0, 1.5, 3.0])
    result = lleest.filter(
        model, Data(times, [np.nan] * 3), {"gain": 3.0}, method=lleest.MomentODE()
    )
    decay = np.exp(-0.5 * (times - 1))
    mean, variance = (0, 0.09) if stationary else (2 * decay, 0.09 - 0.05 * decay**2)
    np.testing.assert_allclose(result.predicted_mean[:, 1], 3 * (mean**2 + variance) + times, 1e-6)
    expected = np.broadcast_to(9 * (4 * mean**2 * variance + 2 * variance**2), 3)
    assert result.predicted_cov[0, 1, 1] == pytest.approx(expected[0], rel=1e-12)


def test_a_parameter_of_the_observation_is_estimated():
    model = Model(
        drift=lambda t, x, p: -x,
        diffusion=lambda t, x, p: 0.2 * jnp.ones(1),
        observe=lambda t, x, p: p["gain"] * jnp.exp(x),
        noise_cov=1e-4,
        initial_mean=[0.5],
    )
    data = lleest.simulate(model, 0.1 * np.arange(60), {"gain": 2.0}, key=0)
    fit = lleest.fit(lleest.augment(model), data, {"gain": Param(1.0, lower=0)})
    assert abs(fit.params["gain"] - 2) < 0.03


def test_what_cannot_be_augmented():
    with pytest.raises(ValueError, match="no observe"):
        lleest.augment(dataclasses.replace(SQUARED, observe=None))
    model = Model(
        lambda t, x, p, u: -x, observe=lambda t, x, p, u: x * u["a"], initial_mean=[1], inputs=["a"]
    )
    with pytest.raises(ValueError, match="uses inputs"):
        lleest.loglik(lleest.augment(model), Data([0], [1], {"a": [1]}), {})
