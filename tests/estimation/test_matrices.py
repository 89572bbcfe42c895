"""Covariance and correlation matrices as parameters, against a sample's closed forms."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lleest
from lleest import Data, Model, Param

COV = np.array([[1, 0.6, -20], [0.6, 0.8, 10], [-20, 10, 1e4]])
VALUES = np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, 150)
DATA, SAMPLE = Data(np.arange(150.0), VALUES), VALUES.T @ VALUES / 150
NOISE = Model(lambda t, x, p: -x, noise_cov=lambda t, x, p: p["R"], initial_mean=np.zeros(3))
START = {"R": Param(np.eye(3), kind="covariance")}


@pytest.fixture(scope="module")
def fit():
    return lleest.fit(NOISE, DATA, START)


def test_a_covariance_has_the_samples_entries_and_wisharts_errors(fit):
    np.testing.assert_allclose(fit.params["R"], SAMPLE, rtol=1e-5)
    errors = np.sqrt((SAMPLE**2 + np.outer(SAMPLE.diagonal(), SAMPLE.diagonal())) / 150)
    for kind in ("hessian", "fisher"):
        np.testing.assert_allclose(fit.with_covariance(kind).stderr["R"], errors, rtol=1e-4)
    np.testing.assert_allclose(fit.with_covariance("sandwich").stderr["R"], errors, rtol=0.25)
    assert fit.names[:3] == ("R[0, 0]", "R[1, 0]", "R[1, 1]")
    assert fit.aic == pytest.approx(12 - 2 * lleest.loglik(NOISE, DATA, fit.params))


def test_its_profile_bootstrap_and_file(fit, tmp_path):
    low, high = fit.profile("R[1, 0]").conf_int()["R[1, 0]"]
    assert high - low == pytest.approx(2 * 1.96 * fit.stderr["R"][1, 0], rel=0.05)
    np.testing.assert_allclose(fit.bootstrap(200).stderr["R"], fit.stderr["R"], rtol=0.2)
    fit.save(tmp_path / "fit.json")
    again = lleest.load(tmp_path / "fit.json", NOISE)
    assert again.as_params["R"].kind == "covariance"
    np.testing.assert_array_equal(again.conf_int()["R"], fit.conf_int()["R"])


def test_a_correlation_beside_its_scales():
    def noise(t, x, p):
        return p["C"] * jnp.outer(p["sd"], p["sd"])

    model = Model(lambda t, x, p: -x, noise_cov=noise, initial_mean=np.zeros(3))
    start = {"C": Param(np.eye(3), kind="correlation"), "sd": Param(np.ones(3), lower=0)}
    fits = lleest.fit_batch(model, [DATA, DATA], start, starts=3)
    wanted = SAMPLE / np.sqrt(np.outer(SAMPLE.diagonal(), SAMPLE.diagonal()))
    np.testing.assert_allclose(fits.params["C"][1], wanted, atol=1e-5)
    np.testing.assert_allclose(fits[0].stderr["C"], (1 - wanted**2) / 150**0.5, atol=1e-5)
    np.testing.assert_allclose(lleest.loglik(model, [DATA, DATA], fits.params), fits.loglik)


def test_a_singular_optimum_is_on_its_bound():
    model = Model(
        lambda t, x, p: -x, noise_cov=lambda t, x, p: p["R"] + jnp.eye(2), initial_mean=[0, 0]
    )
    values = VALUES[:, :1] * [3, 2] + 0.5 * np.random.default_rng(1).normal(size=(150, 2))
    fit = lleest.fit(model, Data(DATA.times, values), {"R": Param(np.eye(2), kind="covariance")})
    sizes, axes = np.linalg.eigh(values.T @ values / 150)
    np.testing.assert_allclose(fit.params["R"], (sizes[1] - 1) * np.outer(*[axes[:, 1]] * 2), 1e-5)
    assert fit.at_bound == ("R[1, 0]",)


def test_optax_searches_it_too(fit):
    start = {"R": Param(np.diag([2, 2, 5e3]), kind="covariance")}
    found = lleest.fit(NOISE, DATA, start, optimizer=optax.adam(0.1))
    assert found.loglik == pytest.approx(fit.loglik)
    with pytest.raises(ValueError, match="evaluates the cost itself"):
        lleest.fit(NOISE, DATA, START, optimizer=optax.lbfgs())


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        ([[1, 0.5], [0, 1]], {"kind": "covariance"}, "symmetric"),
        ([[1, 2], [2, 1]], {"kind": "covariance"}, "positive"),
        ([[-1, 0], [0, 1]], {"kind": "covariance"}, "positive"),
        ([[2, 0], [0, 1]], {"kind": "correlation"}, "diagonal"),
        ([1, 2], {"kind": "covariance"}, "square"),
        (np.eye(2), {"kind": "cholesky"}, "kind"),
        (np.eye(2), {"kind": "covariance", "lower": 0}, "no bounds"),
    ],
)
def test_a_bad_matrix_is_refused(value, options, message):
    with pytest.raises(ValueError, match=message):
        Param(value, **options)
