"""A noise-driven damped oscillator, fitted to the yearly sunspot numbers."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import lleest
from lleest import Data, Fit, Model, Param

OSCILLATOR = Model(
    drift=lambda t, x, p: jnp.array(
        [x[1], -(p["omega"] ** 2) * x[0] - 2 * p["zeta"] * p["omega"] * x[1]]
    ),
    diffusion=lambda t, x, p: jnp.array([[0.0], [p["sigma"]]]),
    observe=lambda t, x, p: p["level"] + x[:1],
    noise_cov=lambda t, x, p: p["noise"] ** 2,
    initial_mean=[0.0, 0.0],
    initial_cov=[40.0**2, 20.0**2],
    states=("x", "v"),
    outputs=("spots",),
)
START = {
    "omega": Param(0.5, lower=0),
    "zeta": Param(0.3, lower=0),
    "sigma": Param(15, lower=0),
    "noise": Param(5, lower=0),
    "level": 50,
}


def run(plot: Path) -> Fit:
    data = lleest.datasets.sunspots()
    fit = lleest.fit(OSCILLATOR, data, START)
    print(fit)
    print(f"Period of the undamped cycle: {2 * np.pi / fit.params['omega']:.1f} years")
    _save_plot(data, fit, plot)
    print(f"Plot saved to {plot}")
    return fit


def _save_plot(data: Data, fit: Fit, path: Path) -> None:
    from matplotlib.figure import Figure

    result = lleest.filter(OSCILLATOR, data, fit.params, method=fit.method)
    predicted = (data.values - result.innovations)[:, 0]
    margin = 1.96 * np.sqrt(result.innovation_cov[:, 0, 0])
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplots()
    band = predicted - margin, predicted + margin
    axes.fill_between(data.times, *band, alpha=0.25, linewidth=0, label="95% interval")
    axes.plot(data.times, predicted, linewidth=1, label="predicted a year ahead")
    axes.plot(data.times, data.values, "k.", markersize=3, label="observed")
    axes.set(xlabel="year", ylabel="sunspot number", title="Sunspots as a noise-driven oscillator")
    axes.legend(loc="upper left", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)
