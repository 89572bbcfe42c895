import numpy as np
import pytest

import lleest
from lleest import Data, Model, Param

VALUES = np.array([1.2, 0.4, 2.9, 1.1, 0.2, np.nan, 4.0, 1.4])
SEEN = VALUES[~np.isnan(VALUES)]
GAUSSIAN = Model(
    lambda t, x, p: 0 * x,
    noise_cov=lambda t, x, p: p["<sd>"] ** 2,
    initial_mean=lambda p: p["mean"],
)
START = {"mean": 0.0, "<sd>": Param(1.0, lower=0), "held": Param(3.0, fixed=True)}


def gaussian_fit(**options):
    return lleest.fit(GAUSSIAN, Data(np.arange(8), VALUES), START, **options)


def test_a_gaussian_sample_has_its_textbook_results():
    fit, n, sd = gaussian_fit(), len(SEEN), SEEN.std()
    assert fit.params == pytest.approx({"mean": SEEN.mean(), "<sd>": sd, "held": 3}, rel=1e-5)
    expected = {"mean": sd / n**0.5, "<sd>": sd / (2 * n) ** 0.5, "held": 0}
    assert fit.stderr == pytest.approx(expected, rel=1e-5)
    loglik = -n / 2 * (1 + np.log(2 * np.pi * sd**2))
    assert (fit.aic, fit.bic) == pytest.approx((4 - 2 * loglik, 2 * np.log(n) - 2 * loglik))
    interval = SEEN.mean() + np.array([-1, 1]) * 1.6448536 * expected["mean"]
    np.testing.assert_allclose(fit.conf_int(0.9)["mean"], interval, rtol=1e-5)
    np.testing.assert_allclose(
        list(fit.to_frame(0.9).loc["mean", ["lower", "upper"]]), interval, 1e-5
    )
    assert fit.conf_int(0.999999)["<sd>"][0] == 0
    with pytest.raises(ValueError, match="level: got 95"):
        fit.conf_int(95)


def test_the_sandwich_sees_the_kurtosis():
    fit, centred = gaussian_fit(covariance="sandwich"), SEEN - SEEN.mean()
    expected = np.var(centred**2) / (4 * SEEN.var() * len(SEEN))
    assert fit.stderr["<sd>"] ** 2 == pytest.approx(expected, rel=1e-4)


def test_tables_show_the_estimates_and_escape_names():
    fit = gaussian_fit()
    rows = {line.split()[0]: line.split()[1:] for line in str(fit).splitlines()}
    assert float(rows["mean"][0]) == pytest.approx(SEEN.mean(), rel=1e-5)
    assert rows["held"] == ["3", "fixed"]
    assert "<td>&lt;sd&gt;</td>" in fit._repr_html_()
    assert str(fit.summary()) == str(fit)
