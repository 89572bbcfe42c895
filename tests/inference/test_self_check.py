"""A fit on an approximate likelihood measures itself against a better one."""

import warnings

import numpy as np
import pytest

import lleest
from lleest import Data, Model, MomentODE, Particles, examples
from tests.helpers import OU, OU_START, ou_data

EXAMPLE = examples.van_der_pol_frequency


def fitted(gap, key=1, **options):
    data = lleest.simulate(EXAMPLE.model, np.arange(0, 30, gap), EXAMPLE.params, key=key)
    return lleest.fit(EXAMPLE.model, data, EXAMPLE.start(), **options)


def test_a_biased_fit_warns_and_names_the_method(tmp_path):
    with pytest.warns(lleest.FitWarning, match=r'Refit with method=MomentODE\("gaussian"\)'):
        fit = fitted(1.0)
    better = fitted(1.0, method=MomentODE("gaussian"), check=False)
    moved = (better.params["alpha"] - fit.params["alpha"]) / fit.stderr["alpha"]
    assert fit.bias_check.shift["alpha"] == pytest.approx(moved, rel=0.4)
    fit.save(tmp_path / "fit.json")
    assert lleest.load(tmp_path / "fit.json").notes == fit.notes != []
    exact = fitted(1.0, method=Particles())
    moved = (exact.params["alpha"] - fit.params["alpha"]) / fit.stderr["alpha"]
    assert fit.check_bias(Particles()).shift["alpha"] == pytest.approx(moved, abs=0.3)


def test_it_is_quiet_on_dense_data_on_exact_likelihoods_and_when_turned_off():
    with warnings.catch_warnings(action="error"):
        dense = fitted(0.1)
        assert fitted(1.0, check=False).bias_check is None
        assert lleest.fit(OU, ou_data(), OU_START).bias_check is None
    assert dense.bias_check.largest < 0.3
    assert f"{dense.bias_check.largest:.2f} standard errors" in str(dense)
    with pytest.raises(ValueError, match="check"):
        fitted(1.0, check="no")


def test_a_check_that_cannot_be_made_says_why():
    fit = fitted(1.0, check=False)
    assert "too stiff" in fit.check_bias(MomentODE(steps=1)).reason
    counts = Model.from_equations("dx = -k*x*dt + dw\ny ~ Poisson(exp(x))")
    data = lleest.simulate(counts, np.arange(80.0), {"k": 0.5}, key=0)
    assert "check_bias(Particles())" in lleest.fit(counts, data, {"k": 1.0}).bias_check.reason


def test_the_gaussian_closure_feels_the_pull_of_a_sign():
    model = Model.from_equations(
        "dx = -1.5*sign(x)*dt + dw\ny ~ Normal(x, 0.1)", initial={"x": {"mean": 0, "sd": 0.5}}
    )
    result = lleest.filter(model, Data([0, 10], [np.nan] * 2), {}, method=MomentODE())
    # The variance settles where 2 k sqrt(2 V / pi) = 1.
    assert result.predicted_cov[1, 0, 0] == pytest.approx(np.pi / 8 / 1.5**2, rel=0.01)
