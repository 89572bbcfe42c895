"""The filter against the MATLAB toolbox of J.C. Jimenez.

toolbox_values.json holds series simulated for this project and filtered under Octave by
github.com/locallinearization/SdeEstimation (541525b), with correct model derivatives. Its
log-likelihoods are restated with ln(2 pi) per scored value.
"""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import lleest
from lleest import LL, Data, Model, examples

CASES = json.loads(Path(__file__).with_name("toolbox_values.json").read_text())


def pendulum_drift(t, x, p):
    angle, speed = x
    return jnp.stack([speed + 0.3 * jnp.sin(t), -2 * jnp.sin(angle) - 0.4 * speed])


def pendulum_diffusion(t, x, p):
    angle, speed = x
    first = 0.4 * jnp.stack([speed / 5, angle + speed / 2])
    return jnp.column_stack([first, jnp.stack([jnp.cos(t), 3 * jnp.cos(angle)]) / 10])


@pytest.mark.parametrize("name", CASES)
def test_filter_equals_the_toolbox(name):
    if name == "pendulum":
        cov = [[0.05, 0.01], [0.01, 0.1]]
        model, params = (
            Model(pendulum_drift, pendulum_diffusion, None, [0.01, 0.04], [1, 0], cov),
            {},
        )
    else:
        model, params = getattr(examples, name).model, getattr(examples, name).params
    data = Data(CASES[name]["times"], CASES[name]["values"])
    for steps, expected in CASES[name]["by_steps"].items():
        result = lleest.filter(model, data, params, method=LL(steps=int(steps)))
        np.testing.assert_allclose(result.loglik, expected["loglik"], rtol=1e-7)
        np.testing.assert_allclose(result.filtered_mean[-1], expected["last_mean"], rtol=1e-6)
        np.testing.assert_allclose(result.filtered_cov[-1], expected["last_cov"], rtol=1e-6)
