"""Particles against pypomp, on a logistic population that is counted 100 times.

Both take 20 of Heun's steps in each gap. pypomp gets its vectorised form and float32.
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp.types import (
    CovarDict,
    ObservationDict,
    ParamDict,
    RNGKey,
    StateDict,
    StepSizeFloat,
    TimeFloat,
)

import lleest
from benchmarks.common import best_times, machine, markdown, timed
from lleest import Data, Model, Param, Particles

STEPS, TRUTH = 20, {"K": 50.0, "r": 0.5, "s": 0.3}
START = {name: 1.5 * value for name, value in TRUTH.items()}
MODEL = Model.from_equations(
    "dx = r*(1 - exp(x)/K)*dt + s*dw\ny ~ Poisson(exp(x))", initial={"x": 3}, initial_time=0
)


def peer(data: Data) -> Any:
    def rinit(theta_: ParamDict, covars: CovarDict, t0: TimeFloat, key: RNGKey) -> dict[str, Any]:
        return {"x": 3.0}

    @pypomp.vectorized
    def rproc(
        X_: StateDict,
        theta_: ParamDict,
        covars: CovarDict,
        t: TimeFloat,
        dt: StepSizeFloat,
        key: RNGKey,
    ) -> dict[str, Any]:
        def drift(x: jax.Array) -> jax.Array:
            return theta_["r"] * (1 - jnp.exp(x) / theta_["K"])

        x = X_["x"]
        kick, slope = theta_["s"] * jnp.sqrt(dt) * jax.random.normal(key, x.shape), drift(x)
        return {"x": x + kick + dt * (slope + drift(x + dt * slope + kick)) / 2}

    def dmeas(
        Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars: CovarDict, t: TimeFloat
    ) -> float:
        return jax.scipy.stats.poisson.logpmf(Y_["y"], jnp.exp(X_["x"]))

    return pypomp.Pomp(
        ys=pd.DataFrame({"y": data.values[:, 0]}, index=data.times),
        theta=pypomp.PompParameters(TRUTH),
        statenames=["x"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=STEPS,
        par_trans=pypomp.ParTrans(partial(mapped, jnp.log), partial(mapped, jnp.exp)),
    )


def mapped(function: Callable[[Any], Any], params: ParamDict) -> ParamDict:
    return {name: function(value) for name, value in params.items()}


def values(data: Data, other: Any) -> None:
    def ours(key: int) -> float:
        return float(lleest.loglik(MODEL, data, TRUTH, method=Particles(steps=STEPS, key=key)))

    def theirs(key: int) -> float:
        other.pfilter(16_384, key=jax.random.key(key), theta=pypomp.PompParameters(TRUTH))
        return float(other.theta.logLik[0])

    samples = [[side(key) for key in range(40)] for side in (ours, theirs)]
    means, variances = np.mean(samples, 1), np.var(samples, 1, ddof=1)
    assert abs(means[0] - means[1]) < 4 * np.sqrt(variances.sum() / 40), means
    seconds = np.array(best_times(partial(ours, 0), partial(theirs, 0)))
    rows = zip(("lleest", "pypomp"), means, variances**0.5, 1e3 * seconds, strict=True)
    table = [[name, *(f"{x:.3f}" for x in row)] for name, *row in rows]
    print(markdown(["value", "mean", "sd", "ms"], table))
    work = seconds * variances
    print(f"At equal variance lleest is {work[1] / work[0]:.1f} times faster.", flush=True)


def fits(data: Data, other: Any) -> None:
    """The error is the root mean square distance from the optimum, in standard errors."""
    start = {name: Param(value, lower=0) for name, value in START.items()}
    best = lleest.fit(MODEL, data, start, method=Particles(65_536, STEPS, key=99))

    def ours(key: int) -> dict[str, float]:
        return lleest.fit(MODEL, data, start, method=Particles(steps=STEPS, key=key)).params

    def theirs(particles: int, passes: int, polish: int, key: int) -> dict[str, float]:
        walk = pypomp.RWSigma(dict.fromkeys(TRUTH, 0.02)).geometric_cooling(0.03 ** (50 / passes))
        first = pypomp.PompParameters(START)
        other.mif(particles, passes, walk, key=jax.random.key(key), theta=first)
        if polish:
            rate = pypomp.LearningRate(dict.fromkeys(TRUTH, 0.03)).cosine_decay(0.05, polish)
            other.train(particles, polish, rate, optimizer=pypomp.Adam(), n_monitors=0)
        return {name: other.results()[name].iloc[0] for name in TRUTH}

    sides = {"lleest": ours} | {
        f"pypomp: {n:,} particles, {passes} IF2 and {polish} gradient passes": partial(
            theirs, n, passes, polish
        )
        for n, passes, polish in ((500, 30, 0), (2000, 100, 0), (500, 10, 40), (2000, 10, 60))
    }
    table = []
    for label, side in sides.items():
        found, seconds = zip(*(timed(partial(side, key)) for key in range(4)), strict=True)
        errors = [(x[n] - best.params[n]) / best.stderr[n] for x in found for n in TRUTH]
        error = np.sqrt(np.mean(np.square(errors)))
        table.append([label, f"{error:.2f}", f"{statistics.median(seconds[1:]):.2f}"])
    print(markdown(["fit", "error", "warm, s"], table))


def main() -> None:
    print(machine())
    for key in range(3):  # one surprising count can cost a plain filter dearly
        data = lleest.simulate(MODEL, np.arange(1.0, 101), TRUTH, key=key)
        values(data, other := peer(data))
    fits(data, other)


if __name__ == "__main__":
    main()
