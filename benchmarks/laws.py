"""A fit of counts with a seasonal trend and a hidden AR(1) term, against a Gaussian one."""

from functools import partial

import numpy as np

import lleest
from benchmarks.common import best_times, machine, markdown, timed
from lleest import LL, Data, Laplace, Model, Param

MONTHS = np.arange(1.0, 169)
INPUTS = {"trend": MONTHS / 1000} | {
    f"{wave.__name__}{period}": wave(2 * np.pi * MONTHS / period)
    for period in (12, 6)
    for wave in (np.cos, np.sin)
}
LEVEL = "b0 + b1*trend + b2*cos12 + b3*sin12 + b4*cos6 + b5*sin6 + x"
# Near the published fit of Zeger's monthly polio counts, which have this size and design.
TRUTH = dict(
    zip(
        ["b0", "b1", "b2", "b3", "b4", "b5", "k", "s"],
        [0.24, -3.8, 0.16, -0.48, 0.41, 0, 0.47, 0.67],
        strict=True,
    )
)
START = dict.fromkeys(TRUTH, 0.0) | {"k": Param(1, lower=0), "s": Param(1, lower=0)}


def observed_as(law: str) -> Model:
    return Model.from_equations(f"dx = -k*x*dt + s*dw\ny ~ {law}", inputs=list(INPUTS))


def main() -> None:
    counts, gaussian = observed_as(f"Poisson(exp({LEVEL}))"), observed_as(f"Normal({LEVEL}, 1)")
    data: Data = lleest.simulate(counts, MONTHS, TRUTH, key=0, inputs=INPUTS)
    cases = {
        "Gaussian, `LL()`": (gaussian, LL()),
        "Poisson, `Laplace()`": (counts, Laplace()),
        "Poisson, `LL()`": (counts, LL()),
    }
    fits = [
        partial(lleest.fit, model, data, START, method=method) for model, method in cases.values()
    ]
    firsts, times = [timed(fit)[1] for fit in fits], best_times(*fits)
    rows = [
        [name, f"{first:.1f}", f"{1e3 * t:.0f}", f"{t / times[0]:.1f}"]
        for name, first, t in zip(cases, firsts, times, strict=True)
    ]
    print(machine(), markdown(["fit", "first, s", "warm, ms", "ratio"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
