"""Steps that nobody chose either resolve the model, or say that they did not."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import lleest
from lleest import LL, Data, Model, MomentODE, MonteCarlo, Param

CYCLE = Model.from_equations(
    "dx = (A*sin(w*t) - 0.05*x)*dt + s*dw\ny ~ Normal(x, 0.1)", initial={"x": 0}
)
TRUTH = {"A": 10.0, "s": 0.03, "w": 2 * np.pi}
START = {"A": 8.0, "s": Param(0.03, fixed=True), "w": Param(2 * np.pi, fixed=True)}


def mean_at(t, w=2 * np.pi, k=0.05):
    return 10 * (k * np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-k * t)) / (k**2 + w**2)


def cov_at(t, k=0.05):
    return 0.03**2 / (2 * k) * (np.exp(-k * abs(t[:, None] - t)) - np.exp(-k * (t[:, None] + t)))


def monthly(gaps):
    t = np.cumsum(np.append(0, gaps))
    cov = cov_at(t) + 0.01 * np.eye(len(t))
    return Data(
        t, mean_at(t) + np.linalg.cholesky(cov) @ np.random.default_rng(0).normal(size=len(t))
    ), cov


UNEVEN, COV = monthly(np.random.default_rng(1).uniform(28, 34, 15))


def exact(data, cov):
    return stats.multivariate_normal.logpdf(data.values[:, 0], mean_at(data.times), cov)


@pytest.mark.parametrize("method", [None, MomentODE(), MonteCarlo()], ids=repr)
@pytest.mark.parametrize("gaps", [np.diff(UNEVEN.times), [64] * 15], ids=["uneven", "aliased"])
def test_a_daily_cycle_sampled_monthly(method, gaps):
    data, cov = monthly(gaps)
    tolerance = 1 if isinstance(method, MonteCarlo) else 0.15
    assert lleest.loglik(CYCLE, data, TRUTH, method=method) == pytest.approx(
        exact(data, cov), abs=tolerance
    )


def test_every_call_takes_the_same_steps(x64):
    value = lleest.loglik(CYCLE, UNEVEN, TRUTH)
    assert lleest.filter(CYCLE, UNEVEN, TRUTH).loglik == pytest.approx(value, abs=1e-9)
    both = jax.jit(jax.value_and_grad(lambda p: lleest.loglik(CYCLE, UNEVEN, p)))(TRUTH)
    assert both[0] == pytest.approx(value, abs=1e-9)
    unit, errors = mean_at(UNEVEN.times) / 10, UNEVEN.values[:, 0] - mean_at(UNEVEN.times)
    assert both[1]["A"] == pytest.approx(unit @ np.linalg.solve(COV, errors), abs=0.3)
    slow = Data(UNEVEN.times / 100, UNEVEN.values)
    together = lleest.loglik(CYCLE, [UNEVEN, slow], TRUTH)
    assert together == pytest.approx([value, lleest.loglik(CYCLE, slow, TRUTH)], abs=1e-8)


def test_smoothing_and_forecasts_are_resolved():
    t, later = UNEVEN.times, UNEVEN.times[-1] + np.array([30.2, 200.7])
    every = np.append(t, later)
    wanted = mean_at(every) + cov_at(every)[:, :16] @ np.linalg.solve(
        COV, UNEVEN.values[:, 0] - mean_at(t)
    )
    np.testing.assert_allclose(
        lleest.smooth(CYCLE, UNEVEN, TRUTH).smoothed_mean[:, 0], wanted[:16], atol=0.01
    )
    np.testing.assert_allclose(
        lleest.forecast(CYCLE, UNEVEN, TRUTH, later).state_mean[:, 0], wanted[16:], atol=0.01
    )


@pytest.mark.parametrize("scheme", ["ll", "euler"])
def test_simulation_is_resolved(scheme):
    times = np.array([0, 256, 512.3])
    drawn = lleest.simulate(CYCLE, times, TRUTH | {"s": 0.0}, key=0, scheme=scheme)
    np.testing.assert_allclose(drawn.states[:, 0], mean_at(times), atol=0.03)


@pytest.mark.parametrize("method", [LL(), MonteCarlo()], ids=repr)
def test_a_fit_is_not_fooled_by_grids_that_alias_alike(method):
    data, cov = monthly([64] * 11)
    unit = mean_at(data.times) / 10
    information = unit @ np.linalg.solve(cov, unit)
    wanted = unit @ np.linalg.solve(cov, data.values[:, 0]) / information
    fit = lleest.fit(CYCLE, data, START, method=method, starts=1)
    assert fit.params["A"] == pytest.approx(wanted, abs=0.15 / information**0.5)


def test_a_narrow_smooth_pulse_is_seen():
    text = "dx/dt = b*exp(-((mod(t, 24) - 8.19)/0.05)^2)\ny ~ Normal(x, 0.01)"
    model = Model.from_equations(text, initial={"x": 0})
    area = integrate.quad(lambda t: np.exp(-((t / 0.05) ** 2)), -1, 1)[0]
    data = Data(24.0 * np.arange(6), 2 * area * np.arange(6))
    np.testing.assert_allclose(lleest.filter(model, data, {"b": 2.0}).innovations, 0, atol=1e-3)
    assert lleest.fit(model, data, {"b": 1.0}, starts=1).params["b"] == pytest.approx(2, rel=1e-3)


def test_what_cannot_be_resolved_is_said(x64):
    fast, data = TRUTH | {"w": 1e6, "A": 1e6}, Data([0, 30.0], [0, 1])
    with pytest.warns(RuntimeWarning, match="too_fast at row 1"):
        assert np.isnan(lleest.loglik(CYCLE, data, fast))
    with pytest.warns(RuntimeWarning, match="too_fast"):
        assert lleest.smooth(CYCLE, data, fast).status.name == "too_fast"
    assert jax.jit(lambda p: lleest.filter(CYCLE, data, p).status)(fast).name == "too_fast"
    with pytest.warns(RuntimeWarning, match="do not resolve the model"):
        lleest.simulate(CYCLE, data.times, fast, key=0)
