"""A linear mixed model as one dense Gaussian, and an oral drug in closed form."""

import numpy as np
from scipy import stats

from lleest import Data, Model, Param

LINE = Model.from_equations("dx = b*dt + s*dw\ny ~ Normal(x, n)", initial={"x": "a"})
LINE_TIMES = np.array([0, 1, 2, 4, 7, 8.0])
LINE_START = {
    "a": Param(0.0, random=3, block="line"),
    "b": Param(0.0, random=0.1, block="line"),
    "n": Param(1.0, lower=0),
    "s": Param(0.2, fixed=True),
}


def line_moments(a, b, n, sd_a, sd_b, corr, s=0.2):
    design = np.column_stack([np.ones(6), LINE_TIMES])
    between = np.outer([sd_a, sd_b], [sd_a, sd_b]) * [[1, corr], [corr, 1]]
    within = s**2 * np.minimum.outer(LINE_TIMES, LINE_TIMES) + n**2 * np.eye(6)
    return design @ [a, b], design @ between @ design.T + within, design @ between


def line_data(count=25, seed=0, theta=(2, 0.5, 0.4, 1, 0.3, 0.5)):
    values = np.random.default_rng(seed).multivariate_normal(*line_moments(*theta)[:2], count)
    return Data(LINE_TIMES, values[..., None])


def line_logliks(data, theta):
    return stats.multivariate_normal.logpdf(data.values[..., 0], *line_moments(*theta)[:2])


ORAL = Model.from_equations(
    "dg/dt = -ka*g\ndc/dt = ka*g/v - cl/v*c\ny ~ Normal(c, 0.05 + s*c)",
    doses="g",
    initial={"g": 0, "c": 0},
)
ORAL_TIMES = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
DOSE = {"TIME": 0, "AMT": 100}
ORAL_TRUTH = {
    "cl": Param(2.0, lower=0, random=0.3),
    "ka": Param(1.2, lower=0, random=0.5),
    "s": Param(0.15, lower=0),
    "v": Param(20.0, lower=0),
}


def oral_curve(cl, ka, v=20.0):
    ke, ka = np.asarray(cl)[..., None] / v, np.asarray(ka)[..., None]
    return 100 / v * ka / (ka - ke) * (np.exp(-ke * ORAL_TIMES) - np.exp(-ka * ORAL_TIMES))
