"""What the search found."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lleest.statement.status import Status

_STATUS_FIELDS = "code", "row", "time", "series"


class Findings(NamedTuple):
    """Each field has a leading axis for a batch. The names are those in saved files."""

    theta: Float[np.ndarray, "*n p"]
    loglik: Float[np.ndarray, "*n"]
    log_prior: Float[np.ndarray, "*n"]
    nobs: Int[np.ndarray, "*n"]
    iterations: Int[np.ndarray, "*n"]
    starts_at_best: Int[np.ndarray, "*n"]
    discretization_error: Float[np.ndarray, "*n"]
    monte_carlo_error: Float[np.ndarray, "*n p"]
    covariances: Float[np.ndarray, "*n kinds p p"]
    at_bound: Bool[np.ndarray, "*n p"]
    unidentified: Bool[np.ndarray, "*n p"]
    on_corner: Bool[np.ndarray, "*n p"]
    status: Status
    steps: Int[np.ndarray, "*n"] | None = None  # if the fit chose them, until its method holds them
    approximate: Bool[np.ndarray, "*n"] | None = None  # the likelihood is, however fine the steps
    clustered: Bool[np.ndarray, "*n"] | None = None  # the sandwich is, by series
    cautions: Int[np.ndarray, "*n"] | None = None  # sets of `Caution`
    effects: Float[np.ndarray, "*n series q"] | None = None
    effects_cov: Float[np.ndarray, "*n series q q"] | None = None
    integration_error: Float[np.ndarray, "*n"] | None = None

    def as_searched(self) -> "Findings":
        """Without what is added once the whole batch is done, which older checkpoints hold too."""
        return self._replace(approximate=None, clustered=None, cautions=None)

    def by_name(self) -> dict[str, np.ndarray]:
        arrays = self._asdict() | {f"status_{k}": getattr(self.status, k) for k in _STATUS_FIELDS}
        return {name: x for name, x in arrays.items() if x is not None and name != "status"}

    @classmethod
    def from_names(cls, arrays: dict[str, np.ndarray]) -> "Findings":
        status = Status(*(arrays[f"status_{name}"] for name in _STATUS_FIELDS))
        arrays = {"on_corner": np.zeros_like(arrays["at_bound"])} | arrays  # not in every file
        arrays |= {"approximate": arrays["linearised"]} if "linearised" in arrays else {}
        return cls(**{name: arrays[name] for name in cls._fields if name in arrays}, status=status)
