"""Reasons to doubt a fit that converged, looked for at its estimates."""

import enum

import numpy as np
from jaxtyping import Bool, Float, Int

from lleest.estimation.objective import Objective
from lleest.filtering.width import TOO_WIDE, may_be_too_wide, start_is_too_wide
from lleest.methods.exact import Exact
from lleest.numerics.bounds import Points
from lleest.statement.status import HIDDEN_SWITCHES
from lleest.statement.system import SWITCH_IN_STATE, SWITCH_UNFOUND

# So many large errors of one sign in a row are no outliers.
_RUN, _LARGE = 4, 3.0


class Caution(enum.IntFlag):
    """The numbers are those in saved files."""

    SWITCH_IN_STATE = SWITCH_IN_STATE
    SWITCH_UNFOUND = SWITCH_UNFOUND
    START_TOO_WIDE = 4
    LOST_TRACK = 8


UNKNOWN_STEP_ERROR = Caution.SWITCH_IN_STATE | Caution.SWITCH_UNFOUND
WARNED_OF = Caution.SWITCH_UNFOUND | Caution.START_TOO_WIDE | Caution.LOST_TRACK
SENTENCES = HIDDEN_SWITCHES | {
    Caution.START_TOO_WIDE: TOO_WIDE,
    Caution.LOST_TRACK: (
        "With student_t the filter lost track: it passed over a run of large errors of one sign, "
        "as after a shift of level. Use the law StudentT(df, mean, scale) instead, which recovers."
    ),
}


def cautions_at(objective: Objective, theta: Points) -> Int[np.ndarray, " k"]:
    """A set of `Caution` for each lane. The objective's method must have its steps."""
    system, k = objective.system, len(theta)
    found = np.full(k, 0 if isinstance(objective.method, Exact) else system.hidden_switch)
    if may_be_too_wide(system, objective.series, objective.method):
        wide = objective.of_each_series(start_is_too_wide, theta)
        found |= wide.reshape(k, -1).any(1) * int(Caution.START_TOO_WIDE)
    if system.student_t is not None:
        lost = [
            _has_a_run(z)
            for z in objective.residuals(theta).mT.reshape(-1, objective.series.values.shape[-2])
        ]
        found |= np.reshape(lost, (k, -1)).any(1) * int(Caution.LOST_TRACK)
    return found


def _has_a_run(residuals: Float[np.ndarray, " M"]) -> Bool[np.ndarray, ""]:
    z = np.append(residuals[~np.isnan(residuals)], np.zeros(_RUN))
    return (abs(np.convolve(np.sign(z) * (abs(z) > _LARGE), np.ones(_RUN))) == _RUN).any()
