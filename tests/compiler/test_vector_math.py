import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lleest.compiler.lanes import Across
from tests.compiler.helpers import natively

RNG = np.random.default_rng(0)


def spread(low, high, signed=True):
    """Sizes from 10^low to 10^high."""
    sizes = 10 ** RNG.uniform(low, high, 20_000)
    return sizes * RNG.choice([-1, 1], len(sizes)) if signed else sizes


ANGLES = np.concatenate([spread(-10, 12), np.arange(1, 9000) * np.pi / 2])
CASES = {
    "exp": (jnp.exp, np.exp, np.concatenate([spread(-20, 2.8), [-708.3, 709.78]])),
    "expm1": (jnp.expm1, np.expm1, np.concatenate([spread(-20, 2.8), RNG.normal(size=9000)])),
    "log": (jnp.log, np.log, np.concatenate([spread(-307, 308, False), 1 + spread(-15, -0.1)])),
    "log1p": (jnp.log1p, np.log1p, np.concatenate([spread(-30, 0), spread(0, 300, False)])),
    "tanh": (jnp.tanh, np.tanh, spread(-20, 3)),
    "logistic": (jax.lax.logistic, lambda x: 1 / (1 + np.exp(-x)), spread(-5, 2.8)),
    "sin": (jnp.sin, np.sin, ANGLES),
    "cos": (jnp.cos, np.cos, ANGLES),
}


@pytest.mark.parametrize("name", CASES)
def test_within_three_units_in_the_last_place(name, x64):
    function, reference, points = CASES[name]
    expected = reference(points.astype(np.longdouble))
    errors = np.abs(natively(function, Across(points)) - expected)
    assert (errors / np.spacing(np.abs(expected).astype(float))).max() <= 3


def test_calls_give_what_written_out_functions_give(x64):
    points = RNG.uniform(0.1, 3, (5, 30))  # more than are written out
    found = natively(lambda x: jnp.log(jnp.exp(x)), Across(points))
    np.testing.assert_allclose(found, points, rtol=3e-15)
