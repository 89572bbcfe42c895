"""Bias, RMSE, coverage, failures and time of every method: python -m benchmarks.methods

Each fit starts 30% off, with default settings. Finished fits are kept, so a second run resumes.
"""

import argparse
import functools

import jax.numpy as jnp
import numpy as np

import lleest
from benchmarks.common import machine, markdown
from benchmarks.store import RESULTS, Arrays, stored
from lleest import LL, AdaptiveLL, Data, Model, MomentODE, MonteCarlo, examples
from lleest.examples import Example

DOUBLE_WELL = Example(
    Model(
        drift=lambda t, x, p: p["a"] * x - p["b"] * x**3,
        diffusion=lambda t, x, p: jnp.array([p["sigma"]]),
        noise_cov=1e-3,
        initial_mean=[1.0],
        burn_in=1,
    ),
    {"a": 1.0, "b": 1.0, "sigma": 0.7},
    positive=("b", "sigma"),
    first_time=0.0,
    gap=0.5,
    span=50.0,
)
LOTKA_VOLTERRA = Example(
    Model(
        drift=lambda t, x, p: x * jnp.array([p["birth"] - x[1], x[0] - p["death"]]),
        diffusion=lambda t, x, p: p["sigma"] * x,
        noise_cov=1e-3,
        initial_mean=[1.3, 0.8],
        burn_in=1,
    ),
    {"birth": 1.0, "death": 1.0, "sigma": 0.12},
    positive=("birth", "death", "sigma"),
    first_time=0.0,
    gap=1.0,
    span=30.0,
)
# The example, its sparse gap, and the number of series there. The dense gap is 5 times shorter.
PROBLEMS = {
    "Example 3": (examples.van_der_pol_input, 1.0, 400),
    "Example 4": (examples.van_der_pol_frequency, 1.0, 400),
    "double well": (DOUBLE_WELL, 0.5, 100),
    "CIR": (examples.cir, 2.0, 100),
    "Lotka-Volterra": (LOTKA_VOLTERRA, 1.0, 100),
}
FEW_SERIES = 100
KINDS = ("hessian", "sandwich")


def methods(sparse: bool) -> dict[str, object]:
    return {
        "LL(steps=1)": LL(steps=1),
        "LL()": LL(),
        "AdaptiveLL(1e-4)": AdaptiveLL(1e-4),
        "linear closure": MomentODE("linear"),
        "Gaussian closure": MomentODE("gaussian"),
        "MonteCarlo": MonteCarlo(256, 24 if sparse else 8, key=0),
    }


@functools.cache
def series(title: str, gap: float, count: int, key: int = 0) -> Data:
    example = PROBLEMS[title][0]
    options = {"key": key, "count": count, "scheme": "euler", "step_size": 5e-4}
    return lleest.simulate(example.model, example.times(gap), example.params, **options)


def fit(title: str, gap: float, count: int, used: int, method: object) -> Arrays:
    example = PROBLEMS[title][0]
    data = series(title, gap, count)[:used]
    fits = lleest.fit_batch(example.model, data, example.start(1.3), method=method)
    result = {"status": fits.status.name}
    for name in example.params:
        result[name] = fits.params[name]
        result |= {f"{name} {k}": fits.with_covariance(k).conf_int()[name] for k in KINDS}
    return result


def cells(example: Example, fits: Arrays) -> list[str]:
    good, columns = fits["status"] == "ok", []
    for name, truth in example.params.items():
        errors = fits[name][good] - truth
        ends = (fits[f"{name} {kind}"].T for kind in KINDS)
        covered = "/".join(f"{100 * np.mean((a <= truth) & (truth <= b)):.0f}" for a, b in ends)
        columns.append(f"{errors.mean():+.3f}, {np.sqrt(np.mean(errors**2)):.3f}, {covered}")
    return [*columns, f"{(~good).sum()} of {len(good)}", f"{fits['seconds']:.0f}"]


def worst(example: Example, fits: Arrays) -> str:
    """Over the parameters: the largest bias, in standard deviations, and the lowest coverage."""
    good, biases, coverages = fits["status"] == "ok", [], []
    for name, truth in example.params.items():
        estimates, (low, high) = fits[name][good], fits[f"{name} hessian"].T
        biases.append(abs(estimates.mean() - truth) / estimates.std())
        coverages.append(np.mean((low <= truth) & (truth <= high)))
    failed = f", {(~good).sum()} failed" * (not good.all())
    return f"{max(biases):.2f}, {min(coverages):.0%}{failed}"


def results(title: str, sparse: bool) -> dict[str, Arrays]:
    _, gap, count = PROBLEMS[title]
    gap, count, found = (gap, count, {}) if sparse else (gap / 5, FEW_SERIES, {})
    for label, method in methods(sparse).items():
        used = FEW_SERIES if isinstance(method, AdaptiveLL) else count
        path = RESULTS / "methods" / f"{title}-{gap:g}-{label}.npz"
        found[label] = stored(path, functools.partial(fit, title, gap, count, used, method))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    titles = parser.parse_args().problems
    for sparse in (True, False):
        columns = []
        for title in titles:
            example, found = PROBLEMS[title][0], results(title, sparse)
            rows = [[label, *cells(example, fits)] for label, fits in found.items()]
            parameters = [f"{name} = {value:g}" for name, value in example.params.items()]
            heading = (
                f"{title}, {'sparse' if sparse else 'dense'}: bias, RMSE, Hessian/sandwich coverage"
            )
            print(f"{heading}\n\n{markdown(['method', *parameters, 'failed', 's'], rows)}\n")
            columns.append([worst(example, fits) for fits in found.values()])
        print(markdown(["method", *titles], zip(methods(sparse), *columns, strict=True)), "\n")
    print(machine())


if __name__ == "__main__":
    main()
