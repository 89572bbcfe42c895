"""The asymptotic covariance of the estimates."""

import numpy as np

from lleest.estimation.descent import Matrices
from lleest.estimation.optimum import Verdict
from lleest.methods.base import Method
from lleest.methods.particles import Particles
from lleest.statement.checks import one_of

KINDS = ("hessian", "fisher", "sandwich")


def check_kind(kind: str, method: Method | None) -> None:
    one_of("covariance", kind, KINDS)
    if kind == "sandwich" and isinstance(method, Particles):
        raise ValueError('covariance: "sandwich" needs scores, which Particles does not give')


def covariance_of(verdict: Verdict, kind: str) -> Matrices:
    """NaN in the row and column of a parameter that is on a bound or not identified."""
    bread = verdict.inverse_hessian
    if kind == "sandwich":
        cov = bread @ verdict.evaluation.score_spread @ bread
    else:
        cov = bread if kind == "hessian" else verdict.inverse_fisher
    undefined = verdict.at_bound | verdict.unidentified
    return np.where(undefined[:, :, None] | undefined[:, None], np.nan, (cov + cov.mT) / 2)
