import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lleest.numerics import scalar_loop
from lleest.numerics.loops import repeat

pytestmark = pytest.mark.usefixtures("x64")


def orbit(fuse, rates, start, count):
    """`edge` sits where its root has no derivative, and `clock` ignores every input but one."""

    def body(i, state):
        x, y, edge, clock = state
        turned = x + jnp.exp(rates[0]) * jnp.sin(y) / (2 + i), jnp.where(x > 0, y, -y) * rates[1]
        return turned[0] + jnp.sqrt(edge), turned[1] + x, edge, clock + 1

    return repeat(count, body, (start, 1.0, 0.0, 0), reverse=False, fuse=fuse)


def derivatives(fuse):
    def value(rates, start, count):
        x, y, _, clock = orbit(fuse, rates, start, count)
        return x * y + clock

    def each(rates, starts, counts):
        return jax.vmap(value, (None, 0, 0))(rates, starts, counts)

    def everything(rates, starts, counts):
        inside = jax.vmap(jax.jacfwd(value, (0, 1)), (None, 0, None))(rates, starts, counts[0])
        second = jax.jacfwd(jax.jacfwd(value))(rates, starts[0], counts[0])
        return each(rates, starts, counts), jax.jacfwd(each)(rates, starts, counts), inside, second

    return jax.jit(everything)


FUSED, ORDINARY = derivatives(True), derivatives(False)


@given(st.integers(0, 2**32 - 1))
def test_values_and_derivatives_equal_those_of_the_ordinary_loop(seed):
    rng = np.random.default_rng(seed)
    args = rng.uniform(-1, 1, 2), rng.normal(size=5), rng.integers(0, 8, 5)
    for ours, theirs in zip(*(jax.tree.leaves(f(*args)) for f in (FUSED, ORDINARY)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12, equal_nan=False)


def lowered(platform):
    function = jax.jit(jax.vmap(lambda count: orbit(True, np.ones(2), 0.5, count)))
    return function.trace(np.arange(4)).lower(lowering_platforms=(platform,)).as_text()


def test_only_the_cpu_gets_windows():
    assert "reduce_window" in lowered("cpu")
    assert "reduce_window" not in lowered("cuda")


def test_the_plain_form_serves_where_the_combiner_is_skipped(monkeypatch):
    monkeypatch.setattr(scalar_loop, "_combiner_runs", lambda: False)
    assert "reduce_window" not in lowered("cpu")
    runs = (
        jax.vmap(lambda n, fuse=fuse: orbit(fuse, np.ones(2), 0.5, n)) for fuse in (True, False)
    )
    np.testing.assert_allclose(*(jax.jit(run)(np.arange(4)) for run in runs), rtol=1e-12)


def test_a_body_that_needs_arrays_runs_as_an_ordinary_loop():
    def total(weights):
        return repeat(3, lambda i, x: x + jnp.sum(weights * x) + weights[i], 1.0, False, fuse=True)

    assert jax.jit(total)(np.array([1.0, 2.0, 3.0])) == ((7 + 1) * 7 + 2) * 7 + 3
