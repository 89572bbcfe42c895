"""Moving inside bounds."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Points = Float[np.ndarray, "*k p"]


class Bounds(NamedTuple):
    """Steps are taken in log distance from one bound, in logits between two, and else linearly."""

    lower: Float[np.ndarray, " p"]
    upper: Float[np.ndarray, " p"]

    @property
    def bounded(self) -> Bool[np.ndarray, " p"]:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def distance(self, theta: Points) -> Points:
        """To the nearer bound."""
        return np.minimum(theta - self.lower, self.upper - theta)

    def nearest(self, theta: Points) -> Points:
        return np.where(theta - self.lower <= self.upper - theta, self.lower, self.upper)

    def pushed_out(self, theta: Points, gradient: Points) -> Bool[np.ndarray, "*k p"]:
        """Where going downhill leads to the nearer bound."""
        return self.bounded & (np.sign(gradient) == np.sign(theta - self.nearest(theta)))

    def slope(self, theta: Any, xp: Any = np) -> Any:
        """The change of `theta` per unit step."""
        nearness = 1 / (theta - self.lower) + 1 / (self.upper - theta)
        return 1 / xp.where(self.bounded, nearness, 1)

    def move(self, theta: Any, step: Any, xp: Any = np) -> Any:
        # An increment, not a round trip through the transform: a distant bound costs no digits.
        slope = self.slope(theta, xp)
        growth = xp.expm1(xp.minimum(xp.maximum(step, -30), 30) * self.bounded)
        curved = slope * growth / (1 + growth * slope / (self.upper - theta))
        return theta + xp.where(self.bounded, curved, step)

    def inside(self, theta: Points) -> Points:
        """Undo any rounding onto a bound, where the slope would vanish."""
        low, high = np.fmax(np.abs(np.spacing(self)), 1e-150)
        return np.minimum(np.maximum(theta, self.lower + low), self.upper - high)

    def off_the_bounds(self, theta: Points) -> Points:
        """A start just inside, for one that lies on a bound."""
        width, nearest = self.upper - self.lower, self.nearest(theta)
        scale = np.where(theta == 0, 1, np.abs(theta))
        nudge = 1e-3 * np.minimum(width, scale) * np.where(nearest == self.lower, 1, -1)
        return np.where(theta == nearest, theta + nudge, theta)

    def step_between(self, before: Points, after: Points) -> Points:
        """The inverse of `move`."""
        change = after - before
        up = np.log1p(change / (before - self.lower)) - np.log1p(-change / (self.upper - before))
        return np.where(self.bounded, up, change)
