"""Intervals, errors and comparisons, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import lleest
from lleest import LL, Data, Model, MomentODE, Param, examples
from tests.helpers import OU, OU_START, ou_data

PLAIN = Model.from_equations("dx = 0*dt\ny ~ Normal(m + x, s)", initial={"x": 0})
START = {"m": 0.0, "s": Param(1.0, lower=0)}
VALUES = np.array([1.2, -0.3, 2.4, 0.9, 1.7, 0.2])


@pytest.fixture(scope="module")
def sample():
    return lleest.fit(PLAIN, Data(np.arange(6.0), VALUES), START)


def test_the_profile_interval_of_a_normal_sample(sample):
    found, sd, cutoff = sample.conf_int(kind="profile"), VALUES.std(), stats.chi2.ppf(0.95, 1)
    half = sd * np.sqrt(np.expm1(cutoff / 6))
    np.testing.assert_allclose(found["m"], VALUES.mean() + np.array([-half, half]), rtol=3e-3)

    def excess(s):
        return 6 * (2 * np.log(s / sd) + (sd / s) ** 2 - 1) - cutoff

    ends = [optimize.brentq(excess, sd, far) for far in (0.1, 10)]
    np.testing.assert_allclose(found["s"], ends, rtol=3e-3)


def test_calibration_finds_students_and_the_chi_squared_interval(sample):
    found = sample.conf_int(0.9, "calibrated", count=8000)
    student = stats.t.interval(0.9, 5, VALUES.mean(), stats.sem(VALUES))
    np.testing.assert_allclose(found["m"], student, atol=0.05)
    scaled = VALUES.std() * np.sqrt(6 / stats.chi2.ppf([0.95, 0.05], 5))
    np.testing.assert_allclose(found["s"], scaled, rtol=0.04)


def test_a_batch_has_the_intervals_of_its_members(sample):
    values = np.stack([VALUES, np.full(6, np.nan)])[..., None]
    fits = lleest.fit_batch(PLAIN, Data(np.arange(6.0), values), START)
    for kind in ("profile", "calibrated"):
        found = fits.conf_int(kind=kind)["s"]
        np.testing.assert_allclose(found[0], sample.conf_int(kind=kind)["s"], rtol=1e-3)
        assert np.isnan(found[1]).all()


def test_replicates_too_stiff_for_the_fits_steps_get_more():
    example = examples.van_der_pol_frequency
    data = lleest.simulate(example.model, np.arange(30.0), example.params, key=0)
    fit = lleest.fit(example.model, data, example.start(), method=MomentODE(steps=12), check=False)
    assert fit.bootstrap(100).converged.mean() > 0.97


def test_the_summary_says_when_intervals_are_narrow_or_cut(sample):
    assert "too narrow" in str(sample)
    assert "cut by a bound" not in str(sample)
    bounded = lleest.fit(PLAIN, sample.data, START | {"m": Param(1.0, lower=0.8)})
    assert "cut by a bound for m" in " ".join(str(bounded).split())
    assert "too narrow" not in str(lleest.fit(OU, ou_data(), OU_START))
    with pytest.raises(ValueError, match="kind"):
        sample.conf_int(kind="exact")


def test_the_bootstrap_starts_where_the_fit_did():
    model = Model.from_equations(
        "dx = -k*x*dt + 0.1*dw\ny ~ Normal(x, 1e-3)",
        initial={"x": {"mean": 0, "sd": 100}},
        burn_in=1,
    )
    times = np.arange(30.0)
    noise = np.random.default_rng(0).normal(0, 0.07, 30)
    fit = lleest.fit(model, Data(times, 3 * np.exp(-0.2 * times) + noise), {"k": 0.3})
    assert fit.bootstrap(400).stderr["k"] == pytest.approx(fit.stderr["k"], rel=0.2)


@pytest.mark.parametrize("origin", [0, 2_460_000])
def test_a_trend_is_identified_from_any_origin_of_time(origin):
    model = Model.from_equations("dx = 0*dt\ny ~ Normal(a + b*t + x, 0.5)", initial={"x": 0})
    times = np.arange(40.0)
    values = 0.1 * times + np.random.default_rng(0).normal(0, 0.5, 40)
    fit = lleest.fit(model, Data(origin + times, values), {"a": 0.0, "b": 0.0})
    assert fit.params["b"] == pytest.approx(np.polyfit(times, values, 1)[0], rel=1e-4)
    assert fit.stderr["b"] == pytest.approx(0.5 / np.sqrt(40 * times.var()), rel=1e-3)


def test_the_sandwich_of_pooled_series_is_clustered():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(25, 1, 1)) + 0.3 * rng.normal(size=(25, 10, 1))
    fit = lleest.fit(PLAIN, Data(np.arange(10.0), values), START, covariance="sandwich")
    assert fit.stderr["m"] == pytest.approx(stats.sem(values.mean((1, 2))), rel=1e-5)
    assert "clustered by series" in str(fit)


def test_compare_warns_of_what_is_not_comparable(sample):
    prior = START | {"m": Param(0.0, prior=lambda x: -(x**2))}
    with pytest.warns(UserWarning, match="priors"):
        lleest.compare([sample, lleest.fit(PLAIN, sample.data, prior)])
    with pytest.warns(UserWarning, match="times or censoring"):
        lleest.compare([sample, lleest.fit(PLAIN, Data(np.arange(6.0) ** 2, VALUES), START)])
    example = examples.van_der_pol_frequency
    data = lleest.simulate(example.model, np.arange(30.0), example.params, key=0)
    fits = [
        lleest.fit(example.model, data, example.start(), method=method, check=False)
        for method in (LL(), MomentODE())
    ]
    with pytest.warns(UserWarning, match="approximated in different ways"):
        lleest.compare(fits)
