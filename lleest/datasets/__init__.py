"""Small public-domain series, in the versions that statsmodels distributes. Time is in years."""

from importlib import resources

import numpy as np

from lleest.statement.data import Data

__all__ = ["nile", "sunspots", "treasury_bill"]


def sunspots() -> Data:
    """Yearly sunspot numbers, 1700-2008. Source: NOAA National Geophysical Data Center."""
    return _load("sunspots")


def nile() -> Data:
    """Yearly flow of the Nile at Aswan in 1e8 cubic metres, 1871-1970.

    Source: G. W. Cobb (1978), Biometrika 65, 243-251.
    """
    return _load("nile")


def treasury_bill() -> Data:
    """Quarterly US 3-month Treasury bill rate in percent, 1959 Q1 to 2009 Q3.

    Source: FRED, Federal Reserve Bank of St. Louis; compiled by Skipper Seabold.
    """
    return _load("treasury_bill")


def _load(name: str) -> Data:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        times, values = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    return Data(times, values)
