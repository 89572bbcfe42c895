import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lleest
from lleest import LL, Data, Exact, Model, examples


@pytest.mark.parametrize("example", [examples.multiplicative, examples.additive])
def test_closed_forms_solve_the_moment_equations(example):
    p = example.params

    def rates(t, y):
        a = p["alpha"] * t
        if "rho" in p:
            noise = p["sigma"] ** 2 * t**4 * np.exp(p["alpha"] * t**2) + p["rho"] ** 2 * t
        else:
            noise = p["sigma"] ** 2 * t * (y[1] + y[0] ** 2)
        return a * y[0], 2 * a * y[1] + noise

    times = example.first_time + np.array([0, 1e-4, 0.7, 3])
    start = [example.model.initial_mean[0], 0]
    expected = solve_ivp(rates, times[[0, -1]], start, t_eval=times, rtol=1e-12, atol=1e-20).y
    result = lleest.filter(example.model, Data(times, [np.nan] * 4), p, method=example.exact)
    np.testing.assert_allclose(result.predicted_mean[:, 0], expected[0], rtol=1e-9)
    np.testing.assert_allclose(result.predicted_cov[:, 0, 0], expected[1], rtol=1e-8)


def test_ll_estimates_converge_to_the_exact_ones():
    example = examples.additive
    data = lleest.simulate(example.model, example.times(), example.params, key=0)
    exact, *approximate = (
        lleest.fit(example.model, data, example.start(), method=method).params["alpha"]
        for method in (example.exact, LL(1), LL(2), LL(4))
    )
    np.testing.assert_allclose(
        -np.diff(np.log2(np.abs(np.array(approximate) - exact))), 2, atol=0.3
    )


MODEL = Model(lambda t, x, p, u: 0 * x + u["a"], noise_cov=1.0, initial_mean=[0.0], inputs=["a"])
DATA = Data([0, 1, 3], [np.nan] * 3, {"a": [1, 5, 100]})


def test_inputs_reach_the_closed_form():
    method = Exact(lambda t0, t1, mean, cov, p, u: (mean + u["a"] * (t1 - t0), cov))
    result = lleest.filter(MODEL, DATA, {}, method=method)
    np.testing.assert_array_equal(result.predicted_mean[:, 0], [0, 1, 11])
    with pytest.raises(ValueError, match="interpolated inputs"):
        lleest.filter(
            MODEL, Data(DATA.times, DATA.values, DATA.inputs, "linear"), {}, method=method
        )


def test_a_wrong_closed_form_is_reported():
    with pytest.raises(ValueError, match="moments: returned shapes"):
        lleest.filter(MODEL, DATA, {}, method=Exact(lambda *args: (jnp.ones(2), jnp.ones(2))))
    negative = Exact(lambda t0, t1, mean, cov, p, u: (mean, cov - 0.1))
    assert lleest.filter(MODEL, DATA, {}, method=negative).status.name == "prediction_failed"
