"""A 40-state Lorenz-96 fit, in memory and compile time: python -m benchmarks.dimension"""

import resource

import jax.numpy as jnp
import numpy as np

import lleest
from benchmarks.common import machine, timed
from lleest import LL, Model, Param, examples

TRUTH = {"forcing": 8.0, "sigma": 0.1}
START = {"forcing": 6.0, "sigma": Param(0.2, lower=0)}


def lorenz96(states: int) -> Model:
    """With multiplicative noise, and every second state observed."""
    return Model(
        drift=lambda t, x, p: (
            (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["forcing"]
        ),
        diffusion=lambda t, x, p: p["sigma"] * x,
        observe=lambda t, x, p: x[::2],
        noise_cov=0.1,
        initial_mean=np.random.default_rng(0).normal(2, 3, states),
        initial_cov=0.1,
    )


def compile_seconds(model: Model, data: lleest.Data, start: dict) -> float:
    def first_evaluation() -> None:
        options = {"method": LL(steps=1), "starts": 1, "max_iterations": 0}
        lleest.fit_batch(model, [data], start, **options)

    return timed(first_evaluation)[1] - timed(first_evaluation)[1]


def main() -> None:
    small, model = examples.van_der_pol_frequency, lorenz96(40)
    series = lleest.simulate(small.model, small.times(), small.params, key=0)
    data = lleest.simulate(model, 0.05 * np.arange(50), TRUTH, key=0, scheme="euler")
    two, forty = (
        compile_seconds(small.model, series, small.start()),
        compile_seconds(model, data, START),
    )
    fit, seconds = timed(lambda: lleest.fit(model, data, START))
    print(machine(), fit, sep="\n")
    print(f"Compiling: {forty:.1f} s, against {two:.1f} s for two states ({forty / two:.1f} times)")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Fit: {seconds:.0f} s. Peak memory of the process: {peak:.2f} GB")


if __name__ == "__main__":
    main()
