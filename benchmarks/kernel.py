"""The public `loglik` against the paper's block-matrix exponential: python -m benchmarks.kernel"""

import jax
import numpy as np

import lleest
from benchmarks.common import best_time, machine, markdown, timed
from lleest import LL, Data
from tests.oracles import block_loglik

SERIES, STEPS = 100, 32


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    example = lleest.examples.van_der_pol_frequency
    model, times, params = example.model, example.times(), example.params
    values = lleest.simulate(model, times, params, key=0, count=SERIES).values

    def ours(params: dict, values: jax.Array) -> jax.Array:
        return lleest.loglik(model, Data(times, values), params, method=LL(steps=STEPS))

    def block(params: dict, values: jax.Array) -> jax.Array:
        return jax.vmap(lambda z: block_loglik(model, times, z, params, STEPS))(values)

    def with_gradient(function: object) -> object:
        return jax.jit(jax.value_and_grad(lambda p, z: function(p, z).sum()))

    pairs = {
        "value": (ours, jax.jit(block)),
        "value and gradient": (with_gradient(ours), with_gradient(block)),
    }
    rows, per_step = [], 1e9 / (SERIES * STEPS * (len(times) - 1))
    for name, functions in pairs.items():
        calls = [lambda f=f: f(params, values) for f in functions]
        (mine, first), (theirs, _) = map(timed, calls)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), mine, theirs)
        fast, slow = map(best_time, calls)
        times_ns = (f"{seconds * per_step:,.0f}" for seconds in (fast, slow))
        rows.append([name, *times_ns, f"{slow / fast:.0f}", f"{first:.1f}"])
    print(machine())
    print(markdown(["work", "lleest, ns", "block matrix, ns", "ratio", "first call, s"], rows))


if __name__ == "__main__":
    main()
