"""Noisy costs from particles, for surveys that ask for points and learn from their values."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float

from lleest.estimation.objective import Objective
from lleest.filtering.particles.pooling import likelihood_island
from lleest.methods.particles import ISLANDS
from lleest.numerics.bounds import Points


class Survey(Protocol):
    islands: int  # for each point

    def propose(self) -> Points | None:
        """None once it has finished."""

    def learn(self, points: Points, costs: Float[np.ndarray, " n"]) -> None: ...


def run_surveys(objective: Objective, surveys: Sequence[Survey]) -> None:
    """Survey i is of lane i. Its random numbers do not depend on the others."""
    used = np.full(len(surveys), ISLANDS)  # the first streams are those of `loglik`
    while asked := {
        i: points for i, s in enumerate(surveys) if (points := s.propose()) is not None
    }:
        objective.report(len(surveys) - len(asked), len(surveys))
        repeated = [np.repeat(points, surveys[i].islands, 0) for i, points in asked.items()]
        counts, pool = list(map(len, repeated)), objective.members.shape[1]
        lanes = np.repeat(list(asked), counts)
        streams = np.concatenate(
            [used[i] + np.arange(n * pool) for i, n in zip(asked, counts, strict=True)]
        )
        used[list(asked)] += np.multiply(counts, pool)
        found = objective.select(lanes).of_each_series(
            likelihood_island, np.concatenate(repeated), streams
        )
        failed = (found.initial_cause > 0) | (found.causes > 0).any(1)
        logs = np.column_stack([np.where(failed, -np.inf, found.log_total), found.log_burn_in])
        for (i, points), own in zip(
            asked.items(), np.split(logs, np.cumsum(counts)[:-1] * pool), strict=True
        ):
            own = own.reshape(len(points), surveys[i].islands, pool, 2)
            totals = np.logaddexp.reduce(own, 1)
            costs = (totals[..., 1] - totals[..., 0]).sum(1)
            surveys[i].learn(
                points,
                costs + (0 if objective.log_prior is None else objective.prior_terms(points)[0]),
            )
