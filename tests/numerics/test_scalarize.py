import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lleest.numerics.dependence import degree
from lleest.numerics.scalarize import evaluate, scalarize
from lleest.numerics.unrolled import Unrolled, dense, is_zero

MATRIX = np.array([[1.0, 0, 2], [0, -1, 0], [3, 0, 0.5]])
FUNCTIONS = {
    "arithmetic": lambda x: (x - 1) / (x**2 + 1) * -x[::-1] + 2**x + x**1.5,
    "unpacking": lambda x: jnp.array([a * b for a, b in zip(x, x[::-1], strict=True)]),
    "matrix": lambda x: MATRIX @ x + x @ jnp.outer(x, x) + jnp.einsum("i,ij,j", x, MATRIX, x),
    "batched matrix": lambda x: jnp.einsum("bi,bij->bj", MATRIX * x, jnp.stack([MATRIX] * 3)),
    "roll and gather": lambda x: jnp.roll(x, 1) * x[np.array([2, 2, 0])] + jnp.tile(x, 2)[1:4],
    "set": lambda x: x.at[1].set(x[0] * x[2]).at[np.array([0, 0])].add(x[1]),
    "filled gather": lambda x: x.at[np.array([0, 5])].get(mode="fill", fill_value=1.0),
    "dropped update": lambda x: x.at[np.array([0, 5])].set(7.0, mode="drop"),
    "diagonal": lambda x: (
        jnp.diag(x) + jnp.tril(jnp.outer(x, x)) + jnp.pad(x[None], ((1, 1), (0, 0)))
    ),
    "branches": lambda x: jnp.where(x > 0.6, jnp.sqrt(x), jnp.maximum(x, 0.4)) + jnp.clip(x, 0, 1),
    "custom rules": lambda x: jax.nn.softplus(x) + jax.nn.relu(x - 0.5) + jax.nn.softmax(x),
    "reductions": lambda x: x.sum() * jnp.cumsum(x) + x.prod() + x.max() + jnp.linalg.norm(x),
    "solve": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    "control flow": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "traced index": lambda x: (
        jnp.asarray(MATRIX)[jnp.argmax(x)] * jnp.interp(x, MATRIX[2, ::-2], x[:2])
    ),
    "integers": lambda x: x * (jnp.arange(3) // 2 + jnp.arange(3).sum()) + jnp.floor(x).astype(int),
    "complex": lambda x: jnp.exp(1j * x).real,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_equal_the_array_function(name, x64):
    function, x = FUNCTIONS[name], jnp.array([0.3, 1.7, 0.9])
    for target in (function, jax.jacfwd(function)):
        unrolled = jax.jit(lambda x, f=target: dense(evaluate(f, Unrolled(x))))
        np.testing.assert_allclose(unrolled(x), jax.jit(target)(x), rtol=1e-13, atol=1e-14)


def test_zeros_come_from_structure_and_not_from_values():
    def drift(x):
        return jnp.array([x[1], (1 - x[0] ** 2) * x[1], jnp.sqrt(x[2])])

    found = []

    @jax.jit
    def read_pattern(x):
        jacobian = scalarize(jax.jacfwd(drift), Unrolled(x))
        found.extend([is_zero(entry) for entry in row] for row in jacobian.entries)

    read_pattern(jnp.zeros(3))
    assert found == [[True, False, True], [False, False, True], [True, True, False]]


def test_a_large_function_is_left_to_arrays():
    weights = np.random.default_rng(0).normal(size=(400, 2))
    results = []
    jax.make_jaxpr(
        lambda x: results.append(scalarize(lambda x: jnp.tanh(weights @ x), Unrolled(x)))
    )(jnp.ones(2))
    assert results == [None]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, k: jnp.exp(k) * jnp.ones(3), 0),
        (lambda x, k: MATRIX @ x / k + jnp.roll(x, 1) * k**2, 1),
        (lambda x, k: jnp.where(k > 0, jnp.diag(x), 1.0), 1),
        (lambda x, k: x * x[0], 2),
        (lambda x, k: (1 - x**2) * x[0] + jnp.square(x), 3),
        (lambda x, k: k / x, np.inf),
        (lambda x, k: jnp.sign(x), np.inf),
        (lambda x, k: jnp.where(x > 0, k, 0.0), np.inf),
        (lambda x, k: x.astype(int).astype(float), np.inf),
    ],
)
def test_degree(function, expected):
    assert degree(function, (jnp.ones(3), 2.0), on=(0,)) == expected
