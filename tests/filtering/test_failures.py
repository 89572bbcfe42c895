import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lleest
from lleest import LL, Data, Model

TIMES = [10.0, 11.0, 12.5, 13.0]


def decay(t, x, p):
    return -x


def unit(t, x, p):
    return jnp.ones(1)


@pytest.mark.parametrize(
    ("settings", "name", "row"),
    [
        ({"diffusion": lambda t, x, p: jnp.sqrt(x), "noise_cov": 1e-6}, "prediction_failed", 2),
        ({"observe": lambda t, x, p: jnp.log(x - 0.9), "noise_cov": 9}, "observation_failed", 1),
        ({"noise_cov": lambda t, x, p: 12 - t}, "bad_noise", 2),
        ({"initial_cov": lambda p: -1.0}, "bad_initial_state", 0),
        ({"initial_cov": 0.0, "noise_cov": 0.0}, "singular_innovation", 0),
        # An unscored row that contradicts an exactly known state is not dropped in silence.
        (
            {"diffusion": None, "initial_cov": 0, "noise_cov": 0, "burn_in": 3},
            "singular_innovation",
            1,
        ),
        (
            {"diffusion": None, "noise_cov": 0.0, "observe": lambda t, x, p: 0.3 * x},
            "singular_innovation",
            1,
        ),
    ],
)
def test_status_names_the_first_cause_with_its_row_and_time(settings, name, row):
    base = {"diffusion": unit, "noise_cov": 0.1, "initial_mean": [1.0], "initial_cov": 0.7}
    model = Model(decay, **base | settings)
    result = lleest.filter(model, Data(TIMES, [1.0, -1.0, 0.5, 0.2]), {}, method=LL(steps=2))
    status = result.status
    assert (status.name, status.row, status.time) == (name, row, TIMES[row])
    assert f"at row {row} (time {TIMES[row]:g})" in str(status)
    assert np.isnan(result.loglik)
    assert np.isfinite(result.filtered_mean[:row]).all()
    assert np.isnan(result.filtered_mean[row:]).all()


def test_an_indefinite_noise_matrix_is_caught():
    model = Model(decay, noise_cov=lambda t, x, p: p, initial_mean=np.ones(3), initial_cov=100.0)
    correlation = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    assert lleest.filter(model, Data([0], np.ones((1, 3))), correlation).status.name == "bad_noise"


def test_a_failed_series_leaves_its_batch_alone():
    model = Model(decay, lambda t, x, p: jnp.sqrt(x), None, 1e-6, [1.0])
    batch = Data(TIMES, np.array([[1, 0.5, 0.4, 0.3], [1, -1, 0.5, 0.2]])[..., None])
    result = lleest.filter(model, batch, {})
    assert list(result.status.name) == ["ok", "prediction_failed"]
    assert "series 1: prediction_failed at row 2" in str(result.status)
    assert result.loglik[0] == pytest.approx(lleest.loglik(model, batch[0], {}), rel=1e-11)


def test_traced_times_out_of_order_are_a_status(x64):
    model = Model(decay, unit, None, 0.1, [1.0])
    run = jax.jit(lambda times: lleest.filter(model, Data(times, np.ones(3)), {}))
    status = run(jnp.array([0.0, 2.0, 1.0])).status
    assert (status.name, int(status.row)) == ("bad_data", 2)
