"""Tests of whether standardised innovations are independent and standard normal."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Sample = Float[np.ndarray, " n"]

MIN_VALUES = 8
_LEVEL = 0.05
READINGS = {
    "Ljung-Box": "autocorrelated: the dynamics miss something, perhaps a state",
    "Jarque-Bera": "skewed or heavy-tailed: look for outliers, or transform the data",
    "Kolmogorov-Smirnov": "not standard normal: the level or the noise is off",
    "ARCH": "the spread varies in time: the noise may depend on the state",
}


class Outcome(NamedTuple):
    test: str
    statistic: float
    pvalue: float

    @property
    def reading(self) -> str:
        if np.isnan(self.pvalue):
            return "too few values"
        return READINGS[self.test] if self.pvalue < _LEVEL else "ok"


def default_lags(count: int) -> int:
    return max(min(10, count // 5), 1)


def autocorrelation(z: Sample, lags: int) -> Sample:
    """At lags 1 to `lags`."""
    centred = z - z.mean()
    return np.array([centred[k:] @ centred[:-k] for k in range(1, lags + 1)]) / (centred @ centred)


def channel_tests(column: Sample, lags: int | None) -> Iterator[Outcome]:
    """Missing values are dropped, and the rest taken as consecutive."""
    from scipy import stats

    z = column[~np.isnan(column)]
    n, lags = len(z), lags or default_lags(len(z))
    if n < max(MIN_VALUES, 2 * lags + 2) or np.ptp(z**2) == 0:
        yield from (Outcome(test, np.nan, np.nan) for test in READINGS)
        return
    box = n * (n + 2) * np.sum(autocorrelation(z, lags) ** 2 / (n - np.arange(1, lags + 1)))
    yield Outcome("Ljung-Box", box, stats.chi2.sf(box, lags))
    yield Outcome("Jarque-Bera", *stats.jarque_bera(z))
    yield Outcome("Kolmogorov-Smirnov", *stats.kstest(z, "norm"))
    windows = np.lib.stride_tricks.sliding_window_view(z**2, lags + 1)
    windows = windows - windows.mean(0)
    past, present = windows[:, :-1], windows[:, -1]
    explained = past @ np.linalg.lstsq(past, present)[0]
    arch = len(present) * (explained @ explained) / (present @ present)
    yield Outcome("ARCH", arch, stats.chi2.sf(arch, lags))
