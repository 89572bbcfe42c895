"""How reliable and how fast each optimizer is: python -m benchmarks.optimizers

Each problem has 32 series, fitted from two starts whose parameters are alternately 3 times too
large and too small. A fit counts if it ends within 0.001 of the best log-likelihood that any
optimizer found for its series. optimistix gets the same likelihood, in the logarithms of the
positive parameters, vmapped and jitted.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import lleest
from benchmarks.common import machine, markdown, timed
from lleest import LL, Data, Param, examples
from lleest.examples import Example

SERIES = 32
PROBLEMS = {
    "Ornstein-Uhlenbeck": (examples.ornstein_uhlenbeck, 1),
    "CIR": (examples.cir, 1),
    "Example 2": (examples.additive, 2),
    "Example 3": (examples.van_der_pol_input, 16),
    "Example 4": (examples.van_der_pol_frequency, 16),
}
Fitter = Callable[[dict[str, Param]], np.ndarray]


def built_in(name: str, example: Example, data: Data, method: LL) -> Fitter:
    def fit(start: dict[str, Param]) -> np.ndarray:
        fits = lleest.fit_batch(example.model, data, start, method=method, optimizer=name, starts=1)
        return np.where(fits.converged, fits.loglik, np.nan)

    return fit


def peer(example: Example, data: Data, method: LL) -> Fitter:
    def cost(free: dict, values: jax.Array) -> jax.Array:
        params = {k: jnp.exp(x) if k in example.positive else x for k, x in free.items()}
        value = -lleest.loglik(example.model, Data(data.times, values), params, method=method)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def one(free: dict, values: jax.Array) -> jax.Array:
        solver = optimistix.BFGS(rtol=1e-6, atol=1e-6)
        found = optimistix.minimise(cost, solver, free, values, max_steps=300, throw=False)
        return -found.state.f_info.f

    run = jax.jit(jax.vmap(one, (None, 0)))

    def fit(start: dict[str, Param]) -> np.ndarray:
        free = {k: np.log(p.value) if k in example.positive else p.value for k, p in start.items()}
        return np.asarray(run(free, data.values))

    return fit


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for title, (example, steps) in PROBLEMS.items():
        data = lleest.simulate(example.model, example.times(), example.params, key=0, count=SERIES)
        starts = [
            {k: example.start(3.0 ** (sign * (-1) ** i))[k] for i, k in enumerate(example.params)}
            for sign in (1, -1)
        ]
        fitters = [built_in(name, example, data, LL(steps)) for name in ("bfgs", "scoring")]
        fitters.append(peer(example, data, LL(steps)))
        results = []
        for fit in fitters:
            fit(example.start(1.0))  # compile
            results.append(timed(lambda fit=fit, starts=starts: np.array([*map(fit, starts)])))
        best = np.nanmax([logliks for logliks, _ in results], axis=(0, 1))
        cells = [f"{np.mean(found > best - 1e-3):.0%} in {s:.2f} s" for found, s in results]
        rows.append([title, *cells])
    print(machine())
    print(markdown(["problem", '"bfgs"', '"scoring"', "optimistix BFGS"], rows))


if __name__ == "__main__":
    main()
