"""The settings of Laplace's method, whose work is in `filtering/laplace`."""

from typing import Any, ClassVar, Self, TypeGuard

import equinox as eqx

from lleest.methods.base import Method, Moments, Pilot, Prediction, Steps
from lleest.methods.gaps import Gap
from lleest.methods.ll import ll_steps
from lleest.methods.paths import PathMethod
from lleest.methods.stepped import step_length
from lleest.statement.series import Series
from lleest.statement.system import System


class Laplace(PathMethod):
    """Laplace's method: find the most likely path, and integrate over all paths about it.

    It suits vague starts, counts and volatility, and is exact for linear Gaussian models. The path
    is sought in terms of the noise that drives it, so a diffusion may be singular or depend on the
    state. Every channel needs some noise. The smoothed state is the mode.

    Args:
        steps, step_size, per: as for `LL`. Linear dynamics with additive noise take one exact step.
            Others take Heun's, by default 16 per typical gap or more.
    """

    newton_steps: int = eqx.field(static=True)  # each makes one more derivative exact

    default_steps: ClassVar[int] = 16
    first_steps: ClassVar[int] = 8

    def __init__(
        self, steps: Any = None, *, step_size: float | None = None, per: str = "gap"
    ) -> None:
        self.knots, self.newton_steps = 1, 2
        self._set_grid(steps, step_size, per)

    @property
    def convergence_order(self) -> int:
        return 1

    @property
    def vector_width(self) -> int:
        return 64

    def for_first_derivatives(self) -> Self:
        return self._with(newton_steps=1)

    def advance(
        self, system: System, gap: Gap, steps: Steps, moments: Moments, pilot: Pilot | None
    ) -> Prediction:
        """Where there is no path to follow, as in a forecast, it predicts as LL does."""
        return Prediction(
            ll_steps(system, gap, 0.0, step_length(gap, steps), steps, moments, 1), steps
        )


def seeks_a_mode(method: Method, system: System, series: Series) -> TypeGuard[Laplace]:
    """The path of a linear Gaussian model is Gaussian, and the filter integrates it exactly."""
    return isinstance(method, Laplace) and not (system.affine and series.censored is None)
