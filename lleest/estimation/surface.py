"""A polynomial through noisy values of a cost, in coordinates where a standard error is about 1."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lleest.numerics.bounds import Bounds, Points

Terms = Int[np.ndarray, "terms q"]  # the exponents of each

# Beyond this share of its distance from a bound, an error is too wide for the logarithm to suit.
_LOGARITHMIC = 0.4


class Chart(NamedTuple):
    """theta = origin + axes z, in logarithms for parameters that lie well inside their bounds."""

    origin: Float[np.ndarray, " p"]
    axes: Float[np.ndarray, "p q"]
    curved: Bounds
    limits: Bounds

    @classmethod
    def of(
        cls, theta: Points, cov: Float[np.ndarray, "p p"], limits: Bounds, first: int | None = None
    ) -> "Chart":
        """Entries without variance do not move, and `first` moves along the first axis alone."""
        errors = np.sqrt(cov.diagonal())
        inner = errors < _LOGARITHMIC * limits.distance(theta)
        curved = Bounds(
            np.where(inner, limits.lower, -np.inf), np.where(inner, limits.upper, np.inf)
        )
        moving = sorted(np.flatnonzero(errors > 0), key=lambda i: i != first)
        correlation = (cov / np.outer(errors, errors))[np.ix_(moving, moving)]
        axes = np.zeros((len(theta), len(moving)))
        axes[moving] = np.linalg.cholesky(correlation + 1e-15 * np.eye(len(moving)))
        return cls(theta, axes * (errors / curved.slope(theta))[:, None], curved, limits)

    def unfolded(self, z: Points) -> Points:
        return self.curved.move(self.origin, z @ self.axes.T)

    def points(self, z: Points) -> Points:
        """Mirrored back where they would pass a bound."""
        theta = self.unfolded(z)
        theta = np.where(theta < self.limits.lower, 2 * self.limits.lower - theta, theta)
        return self.limits.inside(
            np.where(theta > self.limits.upper, 2 * self.limits.upper - theta, theta)
        )

    def coordinates(self, theta: Points) -> Points:
        unit = np.linalg.norm(self.axes, axis=1)
        unit = np.where(unit > 0, unit, 1)
        return (self.curved.step_between(self.origin, theta) / unit) @ np.linalg.pinv(
            self.axes / unit[:, None]
        ).T

    def covariance(self, inner: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "p p"]:
        """Of theta, from that of z, at the origin."""
        slopes = self.axes * self.curved.slope(self.origin)[:, None]
        return slopes @ inner @ slopes.T


def terms_up_to(degree: int, q: int) -> Terms:
    choices = (
        c for n in range(degree + 1) for c in itertools.combinations_with_replacement(range(q), n)
    )
    return np.array([np.bincount(np.array(c, int), minlength=q) for c in choices]).reshape(
        -1 if q else 1, q
    )


def monomials(z: Points, terms: Terms) -> Float[np.ndarray, "*n terms"]:
    return (z[..., None, :] ** terms).prod(-1)


def features(z: Points) -> Float[np.ndarray, "*n terms"]:
    """A cubic, and the fourth power of the radius.

    With many dimensions only the cubic terms that would otherwise move the peak are kept.
    """
    q, radius = z.shape[-1], (z**2).sum(-1, keepdims=True)
    cubic = [] if q <= 3 else [z * radius / q, z**3]
    return np.concatenate(
        [monomials(z, terms_up_to(3 if q <= 3 else 2, q)), *cubic, radius**2 / q], -1
    )


class Regression(NamedTuple):
    coefficients: Float[np.ndarray, " terms"]
    cov: Float[np.ndarray, "terms terms"]
    noise: float  # the standard deviation of one value


def regressed(
    design: Float[np.ndarray, "n terms"], costs: Float[np.ndarray, " n"], weights: np.ndarray
) -> Regression | None:
    """Huber's regression, since a swarm now and then nearly fails. None with too few values."""
    kept: Bool[np.ndarray, " n"] = np.isfinite(costs) & (weights > 0.02)
    design, costs, weights = design[kept], costs[kept], weights[kept]
    if weights.sum() < 1.3 * design.shape[1]:
        return None
    own, level = weights, np.median(costs)
    for _ in range(5):
        inverse = np.linalg.pinv((design.T * own) @ design, 1e-12, hermitian=True)
        coefficients = inverse @ (design.T @ (own * (costs - level)))
        errors = costs - level - design @ coefficients
        size = abs(errors) * np.sqrt(weights)
        used, own = own, weights * np.minimum(1, (5 * np.median(size) + 1e-12) / size) ** 2
    freedom = max(used.sum() - design.shape[1], 1) / used.sum()
    meat = (design.T * (used * errors) ** 2) @ design / freedom
    coefficients[0] += level
    return Regression(
        coefficients,
        inverse @ meat @ inverse,
        float(np.sqrt(used @ errors**2 / used.sum() / freedom)),
    )


def spread_points(rng: np.random.Generator, count: int, q: int, radius: float) -> Points:
    """In opposite pairs, from a third of the radius out to it."""
    directions = rng.standard_normal((count // 2, q))
    radii = radius * np.sqrt(np.linspace(0.1, 1, count // 2))[:, None]
    half = directions / np.linalg.norm(directions, axis=1, keepdims=True) * radii
    return np.concatenate([half, -half])
