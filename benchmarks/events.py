"""How the cost grows with the number of events, and what checking the default steps costs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lleest
from benchmarks.common import best_times, machine, markdown
from lleest import LL, Data, Model, examples

COUNTS = 100, 1_000, 10_000, 100_000
KINETICS = "dgut/dt = -ka*gut {}\ndc = (ka*gut - 0.2*c)*dt + 0.3*dw\ny ~ Normal(c, 1)"
START = {"gut": 0, "c": 0}


def with_doses(count: int, **columns: float) -> Callable[[], Any]:
    model = Model.from_equations(KINETICS.format(""), initial=START, doses="gut", lag="wait")
    doses = {
        name: np.eye(30)[0] * x
        for name, x in {"AMT": 1, "ADDL": count - 1, "II": 1, **columns}.items()
    }
    data = Data(np.linspace(0, count, 30), np.ones(30), doses=doses)
    return partial(lleest.loglik, model, data, {"ka": 1.0, "wait": 0.3})


def with_pulses(count: int) -> Callable[[], Any]:
    model = Model.from_equations(KINETICS.format("+ (mod(t, 1) < 0.1)"), initial=START)
    return partial(lleest.loglik, model, Data(np.linspace(0, count, 30), np.ones(30)), {"ka": 1.0})


def growth() -> str:
    kinds = {
        "lagged boluses": with_doses,
        "lagged infusions": partial(with_doses, DUR=0.1),
        "pulses": with_pulses,
    }
    rows = []
    for name, make in kinds.items():
        times = best_times(*map(make, COUNTS))
        rows.append(
            [name, *(f"{1e6 * t / count:.2f}" for t, count in zip(times, COUNTS, strict=True))]
        )
    return markdown(["µs for each, of", *(f"{count:,}" for count in COUNTS)], rows)


def checking() -> str:
    rows = []
    for name, example in (
        ("Example 3", examples.van_der_pol_input),
        ("Example 2", examples.additive),
    ):
        batch = lleest.simulate(example.model, example.times(), example.params, key=0, count=100)
        ratios = []
        for data in (batch[0], batch):
            call = partial(lleest.loglik, example.model, data, example.params)
            checked, fixed = best_times(call, partial(call, method=LL(64, per="typical gap")))
            ratios.append(f"{checked / fixed:.1f}")
        rows.append([name, *ratios])
    return markdown(["default over fixed steps", "one series", "100 series"], rows)


if __name__ == "__main__":
    print(machine(), growth(), checking(), sep="\n\n")
