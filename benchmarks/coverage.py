"""Coverage of 95% intervals for each kind of covariance: python -m benchmarks.coverage"""

import argparse

import numpy as np

import lleest
from benchmarks.common import machine, markdown, timed
from lleest import examples

KINDS = ("hessian", "fisher", "sandwich")
PROBLEMS = {
    "Ornstein-Uhlenbeck": (examples.ornstein_uhlenbeck, None),
    "Example 3": (examples.van_der_pol_input, 0.1),
    "Example 4": (examples.van_der_pol_frequency, 0.1),
}


def coverage(fits: lleest.Fit, name: str, truth: float) -> float:
    """A fit that failed, or has no interval, counts as a miss."""
    low, high = fits.conf_int()[name].T
    return float(np.mean((low <= truth) & (truth <= high)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    count, rows = parser.parse_args().series, []
    for title, (example, gap) in PROBLEMS.items():
        data = lleest.simulate(
            example.model, example.times(gap), example.params, key=0, count=count
        )
        fits, seconds = timed(lambda e=example, d=data: lleest.fit_batch(e.model, d, e.start()))
        print(
            f"{title}: {fits.converged.sum()} of {count} converged in {seconds:.0f} s", flush=True
        )
        for name, truth in example.params.items():
            shares = [f"{coverage(fits.with_covariance(k), name, truth):.1%}" for k in KINDS]
            estimates = fits.params[name][fits.converged]
            rows.append(
                [title, name, *shares, f"{(estimates.mean() - truth) / estimates.std():.2f}"]
            )
    print(machine())
    print(markdown(["model", "parameter", *KINDS, "bias / sd"], rows))


if __name__ == "__main__":
    main()
