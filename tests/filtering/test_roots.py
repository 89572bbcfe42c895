"""Square-root diffusions whose state reaches zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import lleest
from lleest import LL, Data, Model, MomentODE
from tests.oracles import central_difference

TIMES, VALUES = np.array([0, 0.5, 1.0, 1.5]), np.array([0.0, 0.02, 0.0, 0.01])
POINT = np.array([0.8, 0.05, 0.3])


def cir(root, **settings):
    return Model(lambda t, x, p: p[0] * (p[1] - x), lambda t, x, p: p[2] * root(x), **settings)


def transition(p, start, gap=0.5):
    (rate, level, sigma), decay = p, np.exp(-p[0] * gap)
    variance = sigma**2 / rate * (1 - decay) * (start * decay + level / 2 * (1 - decay))
    return level + (start - level) * decay, variance


def quasi_loglik(p):
    mean, variance = transition(p, VALUES[:-1])
    return scipy.stats.norm.logpdf(VALUES[1:], mean, variance**0.5).sum()


def test_the_gaussian_closure_leaves_an_exact_zero_with_the_right_gradient(x64):
    model = cir(jnp.sqrt, initial_mean=[0.0], burn_in=1)
    value, gradient = jax.value_and_grad(
        lambda p: lleest.loglik(model, Data(TIMES, VALUES), p, method=MomentODE(steps=64))
    )(POINT)
    assert value == pytest.approx(quasi_loglik(POINT), abs=1e-7)
    np.testing.assert_allclose(gradient, central_difference(quasi_loglik, POINT, 1e-6), rtol=1e-5)


def test_ll_leaves_an_exact_zero_for_its_limit(x64):
    model = cir(lambda x: x**0.5, initial_mean=[0.0], burn_in=1)

    def value(p, method):
        return lleest.loglik(model, Data(TIMES, VALUES), p, method=method)

    ours = jax.value_and_grad(value)(POINT, LL(steps=2048))
    assert ours[0] == pytest.approx(value(POINT, MomentODE("linear", 2048)), abs=2e-3)
    expected = central_difference(lambda p: value(p, LL(steps=2048)), POINT, 1e-6)
    np.testing.assert_allclose(ours[1], expected, rtol=1e-5)


def test_the_remedy_for_a_negative_state_gives_moments_without_a_jump():
    model = cir(
        lambda x: jnp.sqrt(jnp.maximum(x, 0)), initial_mean=lambda p: p[3:], initial_cov=1e-4
    )

    def variance(start):
        data, params = Data([0, 0.5], [np.nan] * 2), np.append(POINT, start)
        return lleest.filter(model, data, params, method=MomentODE(steps=64)).predicted_cov[1, 0, 0]

    kept = 1e-4 * np.exp(-0.8)
    for start in (1e-9, 0, -1e-9):
        assert variance(start) == pytest.approx(kept + transition(POINT, 0)[1], rel=1e-6)
    assert variance(-1) == pytest.approx(kept, rel=1e-6)  # it stays below zero, without noise
