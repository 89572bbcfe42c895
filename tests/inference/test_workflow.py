import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
from statsmodels.stats.stattools import jarque_bera

import lleest
from lleest import Data, FitWarning, Model, Param
from tests.helpers import OU, OU_START, ou_data

SAMPLE = Model(
    lambda t, x, p: 0 * x, noise_cov=lambda t, x, p: p["sd"] ** 2, initial_mean=lambda p: p["mean"]
)
START = {"mean": 0.0, "sd": Param(1.0, lower=0)}
VALUES = np.random.default_rng(0).normal(3, 2, 12)


def sample(values):
    return Data(np.arange(len(values)), values)


@pytest.fixture(scope="module")
def fit():
    return lleest.fit(SAMPLE, sample(VALUES), START)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_residual_tests_equal_statsmodels_and_scipy():
    data = ou_data()
    data.values[[5, 70]] = np.nan
    fit = lleest.fit(dataclasses.replace(OU, burn_in=1), data, OU_START)
    result = fit.filter()
    z = result.innovations[1:, 0] / np.sqrt(result.innovation_cov[1:, 0, 0])
    np.testing.assert_allclose(fit.residuals[1:, 0], z, rtol=1e-9)
    np.testing.assert_allclose(result.standardized_innovations, fit.residuals, rtol=1e-9)
    z = z[~np.isnan(z)]
    expected = [
        acorr_ljungbox(z, [7]).iloc[0],
        jarque_bera(z)[:2],
        stats.kstest(z, "norm")[:2],
        tuple(het_arch(z, nlags=7))[:2],
    ]
    np.testing.assert_allclose(fit.residual_tests(7)[["statistic", "pvalue"]], expected, rtol=1e-8)


def test_the_summary_reads_the_residuals():
    assert "autocorrelated" in str(lleest.fit(SAMPLE, ou_data(), START))
    assert "autocorrelated" not in str(lleest.fit(OU, ou_data(), OU_START))


def test_profile_intervals_of_a_gaussian_sample(fit):
    n, mean, sd, cutoff = 12, VALUES.mean(), VALUES.std(), stats.chi2.ppf(0.9, 1)
    profile = lleest.profile(SAMPLE, fit.data, START, level=0.9)

    def excess(s):
        return n * (2 * np.log(s / sd) + sd**2 / s**2 - 1) - cutoff

    half = sd * np.expm1(cutoff / n) ** 0.5
    np.testing.assert_allclose(profile.conf_int()["mean"], [mean - half, mean + half], rtol=1e-3)
    expected = [optimize.brentq(excess, *ends) for ends in ((0.1, sd), (sd, 50))]
    np.testing.assert_allclose(profile.conf_int()["sd"], expected, rtol=1e-3)
    curve = profile["mean"]
    drop = n / 2 * np.log1p((curve.values - mean) ** 2 / sd**2)
    np.testing.assert_allclose(fit.loglik - curve.loglik, drop, atol=1e-6)


def test_profiles_end_at_bounds_and_stay_open_on_ridges():
    bounded = lleest.fit(SAMPLE, sample(VALUES), START | {"mean": Param(5, lower=4)})
    low, high = bounded.profile("mean").conf_int()["mean"]
    assert low == 4 < high < 5
    summed = dataclasses.replace(SAMPLE, initial_mean=lambda p: p["mean"] + p["other"])
    with pytest.warns(FitWarning):
        ridge = lleest.fit(summed, sample(VALUES), START | {"other": 1.0})
    assert list(ridge.profile("other").conf_int()["other"]) == [-np.inf, np.inf]


def test_the_bootstrap_finds_the_bias_of_a_standard_deviation():
    values = np.append(VALUES, [np.nan] * 12)
    fit = lleest.fit(SAMPLE, sample(values), START)
    bootstrap, sd = fit.bootstrap(3000), VALUES.std()
    assert bootstrap.converged.all()
    assert bootstrap.bias["sd"] == pytest.approx(sd * (stats.chi.mean(11) / 12**0.5 - 1), rel=0.15)
    assert bootstrap.corrected["sd"] == pytest.approx(sd - bootstrap.bias["sd"], rel=1e-5)
    assert bootstrap.stderr["mean"] == pytest.approx(sd / 12**0.5, rel=0.05)
    np.testing.assert_allclose(bootstrap.conf_int()["mean"], fit.conf_int()["mean"], atol=0.1)
    assert "3000 of 3000" in repr(bootstrap)


def test_the_delta_method(fit):
    derived = fit.derived(
        lambda p: {"variance": p["sd"] ** 2, "ends": p["mean"] + jnp.arange(2) * p["sd"]}
    )
    variance = VALUES.var()
    assert derived.stderr["variance"] == pytest.approx(variance * (2 / 12) ** 0.5, rel=1e-4)
    np.testing.assert_allclose(
        derived.stderr["ends"] ** 2, [variance / 12, variance / 8], rtol=1e-4
    )
    assert derived.conf_int()["ends"].shape == (2, 2)


def test_comparison(fit):
    small = lleest.fit(SAMPLE, fit.data, START | {"mean": Param(2, fixed=True)})
    table = lleest.compare({"free": fit, "fixed": small})
    ratio = 12 * np.log1p((VALUES.mean() - 2) ** 2 / VALUES.var())
    assert list(table.index) == ["fixed", "free"]
    assert table.loc["free", "pvalue"] == pytest.approx(stats.chi2.sf(ratio, 1), rel=1e-6)
    with pytest.raises(ValueError, match="same values"):
        lleest.compare([fit, lleest.fit(SAMPLE, sample(2 * VALUES), START)])


@pytest.mark.parametrize("optimizer", ["bfgs", optax.lbfgs()], ids=["bfgs", "lbfgs"])
def test_series_share_a_spread_and_keep_their_own_means(optimizer):
    groups, doses = np.split(VALUES, [3, 8]), np.array([10.0, 20, 30])
    model = dataclasses.replace(SAMPLE, initial_mean=lambda p: p["mean"] + p["dose"])
    start = START | {
        "mean": Param(0, per_series=True),
        "dose": Param(doses, fixed=True, per_series=True),
    }
    series = [sample(group + dose) for group, dose in zip(groups, doses, strict=True)]
    fit = lleest.fit(model, series, start, optimizer=optimizer)
    sd = np.sqrt(sum(len(group) * group.var() for group in groups) / 12)
    np.testing.assert_allclose(fit.params["mean"], [group.mean() for group in groups], rtol=1e-4)
    np.testing.assert_allclose(fit.stderr["mean"], sd / np.sqrt([3, 5, 4]), rtol=1e-4)
    assert sum(result.loglik for result in fit.filter()) == pytest.approx(fit.loglik)
    assert fit.forecast([99])[2].observation_mean[0, 0] == pytest.approx(
        30 + groups[2].mean(), 1e-4
    )
    if optimizer == "bfgs":
        np.testing.assert_allclose(fit.bootstrap(400).stderr["mean"], fit.stderr["mean"], rtol=0.15)
        with pytest.raises(ValueError, match="first axis of 2"):
            lleest.fit(model, series[:2], start)


def test_student_t_resists_outliers_and_agrees_on_clean_data():
    robust, clean, spoiled = dataclasses.replace(OU, student_t=4), ou_data(400), ou_data(400)
    spoiled.values[50::100] += 30
    plain = lleest.fit(OU, clean, OU_START)
    for data in (clean, spoiled):
        fit = lleest.fit(robust, data, OU_START)
        assert all(abs(fit.params[k] - plain.params[k]) < plain.stderr[k] for k in OU_START)
    assert np.abs(fit.filter().filtered_mean - plain.filter().filtered_mean).max() < 1.5
    assert lleest.fit(OU, spoiled, OU_START).params["noise"] > 2


def test_student_t_scores_by_its_density():
    def cost(log_scale):  # the scale that Gaussian data would choose
        return -stats.norm.expect(lambda z: stats.t.logpdf(z, 5, scale=np.exp(log_scale)))

    scale = 2 * np.exp(optimize.minimize_scalar(cost, (-1, 0)).x)
    value = lleest.loglik(
        dataclasses.replace(SAMPLE, student_t=5), sample(VALUES), {"mean": 3, "sd": 2}
    )
    assert value == pytest.approx(stats.t.logpdf(VALUES, 5, 3, scale).sum(), rel=1e-6)
