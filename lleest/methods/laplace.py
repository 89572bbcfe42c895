"""The settings of Laplace's method, whose work is in `filtering/laplace`."""

import copy
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import PyTree

from lleest.methods.base import Moments, Pilot, Prediction, Steps
from lleest.methods.gaps import Gap
from lleest.methods.ll import ll_steps
from lleest.methods.stepped import SteppedMethod, step_length
from lleest.statement.series import Series
from lleest.statement.system import System

_MAX_KNOTS = 1024


class Laplace(SteppedMethod):
    """Laplace's method: find the most likely path, and integrate over all paths about it.

    It suits vague starts, counts and volatility, and is exact for linear Gaussian models. The path
    is sought in terms of the noise that drives it, so a diffusion may be singular or depend on the
    state. Every channel needs some noise. The smoothed state is the mode.

    Args:
        steps, step_size, per: as for `LL`. Linear dynamics with additive noise take one exact step.
            Others take Heun's, by default 16 per typical gap or more.
    """

    knots: int = eqx.field(static=True)  # how many values of the noise a gap has room for
    newton_steps: int = eqx.field(static=True)  # each makes one more derivative exact

    whole_path: ClassVar[bool] = True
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

    @property
    def has_a_knot_per_step(self) -> bool:
        return (
            self.per == "gap"
            and self.step_size is None
            and self.series_count is None
            and not self.automatic
        )

    def is_exact_for(self, system: System) -> bool:
        return system.linear and system.affine_dynamics

    def for_model(self, system: System, series: Series, params: PyTree) -> Self:
        if system.student_t is not None:
            raise ValueError(
                "method: Laplace cannot be joined with student_t; use the law StudentT"
            )
        if system.affine_dynamics:
            return super().for_model(system, series, params)
        if series.doses is not None and series.doses.has_steady_states:
            raise ValueError("method: Laplace takes SS doses only in a linear model; use ADDL")
        rows = series.values.shape[-2]
        knots = 64 if rows <= 256 else 16 if rows <= 4096 else 4  # so that memory stays modest
        if self.has_a_knot_per_step:
            knots = self.steps
            if knots > _MAX_KNOTS:
                raise ValueError(
                    f"steps: got {knots}, but Laplace takes at most {_MAX_KNOTS} a gap"
                )
        return super().for_model(system, series, params)._with(knots=knots)

    def for_first_derivatives(self) -> Self:
        return self._with(newton_steps=1)

    def _with(self, **changes: int) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def advance(
        self, system: System, gap: Gap, steps: Steps, moments: Moments, pilot: Pilot | None
    ) -> Prediction:
        """Where there is no path to follow, as in a forecast, it predicts as LL does."""
        return Prediction(
            ll_steps(system, gap, 0.0, step_length(gap, steps), steps, moments, 1), steps
        )
