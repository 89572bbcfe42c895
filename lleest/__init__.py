"""Estimate the parameters of SDEs from few, noisy, partial observations."""

from lleest import datasets, examples, plot
from lleest.augmentation import augment
from lleest.data import Data
from lleest.filtering.forecasting import forecast
from lleest.filtering.likelihood import FilterResult, filter, loglik
from lleest.filtering.smoothing import smooth
from lleest.fitting import FitWarning, fit, fit_batch, profile
from lleest.inference.comparison import compare
from lleest.inference.result import Fit
from lleest.io.data_file import read_data
from lleest.io.model_file import read_model
from lleest.io.saved import load
from lleest.model import Model
from lleest.moments.adaptive import AdaptiveLL
from lleest.moments.exact import Exact
from lleest.moments.ll import LL
from lleest.moments.moment_ode import MomentODE
from lleest.moments.monte_carlo import MonteCarlo
from lleest.parameters import Param
from lleest.simulation import simulate
from lleest.status import Status

__version__ = "0.1.0"

__all__ = [
    "LL",
    "AdaptiveLL",
    "Data",
    "Exact",
    "FilterResult",
    "Fit",
    "FitWarning",
    "Model",
    "MomentODE",
    "MonteCarlo",
    "Param",
    "Status",
    "augment",
    "compare",
    "datasets",
    "examples",
    "filter",
    "fit",
    "fit_batch",
    "forecast",
    "load",
    "loglik",
    "plot",
    "profile",
    "read_data",
    "read_model",
    "simulate",
    "smooth",
]
