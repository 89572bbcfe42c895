import math
import traceback

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lleest
from lleest import LL, Data, Model, Param

DATA = Data([0, 1, 2], [1.0, 0.5, 0.2])


def model(**changes):
    base = {"drift": lambda t, x, p: -p["k"] * x, "noise_cov": 0.1, "initial_mean": [1.0]}
    return Model(**base | changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "times: row 2 has 1 after 2"),
        (([0, 1, 0.5], [1, 2, 3]), "wanted sorted times"),
        (([[0, 1], [1, 0]], np.ones((2, 2, 1))), "times: series 1, row 1"),
        (([0, np.nan], [1, 2]), "times: row 1 is not finite"),
        (([], []), "times: got shape"),
        (([0, 1], [1, 2, 3]), r"values: got shape \(3,\), wanted \(2,\)"),
        (([0, 1], np.ones((5, 2))), r"for a batch, \(n, 2, r\)"),
        (([0, 1], [1, np.inf]), "values: row 1, channel 0 is infinite"),
        (([0, 1], ["1", "<0.5"]), "values: wanted an array of real numbers"),
        (([0, 1], [1, 2j]), "complex"),
        ((pd.date_range("2020", periods=2), [1, 2]), "times: .*dates"),
        (([0, 1], [1, 2], {"u": [1, np.nan]}), r"inputs\['u'\]: row 1 is not finite"),
        (([0, 1], [1, 2], {"u": [1]}), r"inputs\['u'\]: got shape"),
        (([0, 1], [1, 2], [1, 2]), "inputs: got list"),
        (([0, 1], [1, 2], None, "cubic"), "hold: got 'cubic'"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(ValueError, match=message):
        Data(*arguments)


def test_pandas_and_masked_arrays_keep_their_missing_values():
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [0.5, 2.0]}, index=[3, 4])
    data = Data(frame.index, frame, inputs=frame[["b"]])
    np.testing.assert_array_equal(data.values, [[1, 0.5], [np.nan, 2]])
    np.testing.assert_array_equal(data.inputs["b"], [0.5, 2])
    np.testing.assert_array_equal(Data([0, 1], frame["a"]).values[:, 0], [1, np.nan])
    masked = np.ma.array([1.0, -999], mask=[False, True])
    np.testing.assert_array_equal(Data([0, 1], masked).values[:, 0], [1, np.nan])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": 3}, "drift: got 3"),
        ({"initial_mean": None}, "initial_mean: wanted"),
        ({"initial_mean": "steady"}, "initial_mean: got 'steady'"),
        ({"noise_cov": -1}, "noise_cov: got a variance of -1"),
        ({"initial_cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"initial_cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"burn_in": -1}, "burn_in: got -1"),
        ({"drift": lambda t, x, p: jnp.ones(2)}, r"drift: got shape \(2,\), wanted \(1,\)"),
        ({"diffusion": lambda t, x, p: jnp.ones((2, 1))}, "diffusion: got shape"),
        ({"observe": lambda t, x, p: jnp.ones(2)}, "values: got 1 channel.*wanted 2"),
        ({"observe": lambda t, x, p: x[1]}, "observe: index 1 is out of bounds"),
        ({"noise_cov": [1, 1]}, "noise_cov: got shape"),
        ({"initial_cov": [1, 1]}, "initial_cov: got shape"),
        ({"states": ["a", "b"]}, "states: got 2"),
        ({"inputs": ["heat"]}, r"inputs: .*needs \['heat'\]"),
        ({"drift": lambda t, x, p: p["kk"] * x}, r"unknown name 'kk'; the parameters are \['k'\]"),
        ({"drift": lambda t, x: x}, r"drift: calling it with \(t, x, p\)"),
        ({"drift": lambda t, x, p: np.sin(x)}, "drift: .*use jax.numpy"),
        ({"drift": lambda t, x, p: x * math.exp(t)}, "drift: .*use jax.numpy"),
        ({"drift": lambda t, x, p: x if t > 1 else -x}, "drift: .*jax.numpy.where"),
    ],
)
def test_bad_model(changes, message):
    with pytest.raises(ValueError, match=message):
        lleest.loglik(model(**changes), DATA, {"k": 1.0})


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"k": Param(-1, lower=0)}, {}, r"k starts at -1, outside its bounds \[0, inf\]"),
        ({"k": Param([1, 5], upper=2)}, {}, r"k\[1\] starts at 5"),
        ({"k": Param(1, lower=1, upper=1)}, {}, "use fixed=True"),
        ({"k": np.nan}, {}, "k starts at nan"),
        ({"k": Param(1, fixed=True)}, {}, "no free parameter"),
        ({"k": 1}, {"optimizer": "newton"}, "optimizer: got 'newton'"),
        ({"k": 1}, {"method": LL}, "method: got"),
        ({"k": 1}, {"covariance": "robust"}, "covariance: got 'robust'"),
    ],
)
def test_bad_fit(params, options, message):
    with pytest.raises(ValueError, match=message):
        lleest.fit(model(), DATA, params, **options)


def test_arguments_of_the_wrong_kind():
    with pytest.raises(ValueError, match="model: got Data"):
        lleest.loglik(DATA, model(), {})
    with pytest.raises(ValueError, match="data: got ndarray"):
        lleest.loglik(model(), np.ones(3), {})
    with pytest.raises(ValueError, match="use fit for one series"):
        lleest.fit_batch(model(), DATA, {"k": 1})
    with pytest.raises(ValueError, match="no value is left"):
        lleest.fit(model(burn_in=3), DATA, {"k": 1})
    with pytest.raises(ValueError, match="lower: got shape"):
        Param(1.0, lower=[0, 0])


def numpy_moments(t0, t1, mean, cov, p):
    return np.exp(t0 - t1) * mean, cov


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("drift", lambda: lleest.loglik(model(drift=lambda t, x, p: np.array([-x[0]])), DATA, {})),
        (
            "moments",
            lambda: lleest.loglik(model(), DATA, {"k": 1}, method=lleest.Exact(numpy_moments)),
        ),
        ("prior", lambda: lleest.fit(model(), DATA, {"k": Param(1, prior=lambda k: math.log(k))})),
    ],
)
def test_numpy_in_any_function_gives_one_sentence_with_its_line(name, call):
    message = rf"{name}: .* use jax.numpy instead \(test_validation.py, line"
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert "Tracer" not in "".join(traceback.format_exception(caught.value))
