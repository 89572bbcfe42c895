"""Methods that cross each gap in equal steps, and the rules for how many."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lleest.methods.base import Method
from lleest.statement.checks import one_of, positive_number, whole_number
from lleest.statement.system import System


class SteppedMethod(Method):
    """With neither `steps` nor `step_size`, a fit refines the steps itself."""

    steps: Any
    step_size: float | None
    per: str = eqx.field(static=True)

    default_steps: ClassVar[int]  # per typical gap, outside a fit
    first_steps: ClassVar[int]  # where a fit's refinement starts

    def _set_grid(self, steps: Any, step_size: float | None, per: str) -> None:
        if steps is not None and step_size is not None:
            raise ValueError("steps, step_size: got both, wanted at most one of them")
        one_of("per", per, ("gap", "typical gap"))
        if steps is None and per != "gap":
            raise ValueError(f"per: got {per!r}, which needs steps")
        if np.ndim(steps) == 1:
            steps = np.array([whole_number("steps", count) for count in steps])
        elif steps is not None:
            steps = whole_number("steps", steps)
        step_size = None if step_size is None else positive_number("step_size", step_size)
        for name, value in (("steps", steps), ("step_size", step_size), ("per", per)):
            object.__setattr__(self, name, value)

    @property
    def automatic(self) -> bool:
        return self.steps is None and self.step_size is None

    @property
    @abc.abstractmethod
    def convergence_order(self) -> int:
        """The least power of the step with which the error falls."""

    def is_exact_for(self, linear: bool) -> bool:
        """Whether one step is as good as any number."""
        return False

    def with_steps(self, steps: Any, per: str = "typical gap") -> Self:
        return self.replace(steps=steps, per=per)

    @property
    def series_count(self) -> int | None:
        return len(self.steps) if np.ndim(self.steps) else None

    def batch_axes(self) -> Any:
        if self.series_count is None:
            return None
        return jax.tree.map(lambda leaf: 0 if leaf is self.steps else None, self)

    def take(self, index: Any) -> Self:
        if self.series_count is None:
            return self
        steps = self.steps[index]
        return eqx.tree_at(lambda m: m.steps, self, steps if steps.ndim else steps.item())

    def schedule(
        self, system: System, gaps: Float[Array, " M"], typical: Any = None
    ) -> Int[Array, " M"]:
        if self.step_size is not None:
            # The slack forgives rounding in the times.
            slack = max(1e-6, 100 * float(jnp.finfo(gaps.dtype).eps))
            return jnp.maximum(jnp.ceil(gaps / self.step_size * (1 - slack)), 1).astype(int)
        if self.steps is not None and self.per == "gap":
            return jnp.full(gaps.shape, self.steps)
        if self.automatic and self.is_exact_for(system.linear):
            return jnp.ones(gaps.shape, int)
        return (self.default_steps if self.automatic else self.steps) * typical_gaps_in(
            gaps, typical
        )


def typical_gap(gaps: Float[Array, " M"]) -> Float[Array, ""]:
    """The median of the positive gaps.

    Clustered or log-spaced observations would make the other gaps arbitrarily dear, so it is at
    least half the mean of all gaps but the longest.
    """
    others = (gaps.sum() - gaps.max()) / jnp.maximum((gaps > 0).sum() - 1, 1)
    return jnp.maximum(jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan)), others / 2)


def typical_gaps_in(gaps: Float[Array, " M"], typical: Any = None) -> Int[Array, " M"]:
    """How many typical gaps each gap holds, to the nearest whole number from 1 to 16,384."""
    gaps = jax.lax.stop_gradient(gaps)
    typical = typical_gap(gaps) if typical is None else typical
    # An irrational threshold, so that the rounding of times cannot tip a ratio such as 1.5.
    rounded = jnp.floor(jnp.nan_to_num(gaps / typical) + np.sqrt(0.24))
    return jnp.clip(rounded, 1, 2**14).astype(int)
