"""The cost of any number of lanes, computed in chunks of one compiled width."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lleest.estimation.bounds import Points
from lleest.estimation.devices import evaluate_sharded, local_mesh
from lleest.estimation.evaluation import Evaluation, evaluate_chunk, prior_terms
from lleest.estimation.layout import FreeParameters
from lleest.methods.base import Method, traced_settings
from lleest.numerics.threads import in_threads, useful_threads
from lleest.statement.model import Model
from lleest.statement.series import Series
from lleest.statement.status import Cause, Status

Tree = TypeVar("Tree")

# With more parameters, steps use reverse-mode gradients and no Fisher matrix.
MAX_FORWARD_PARAMETERS = 40


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    jax.tree.map(lambda leaf, new: leaf.__setitem__(index, new), tree, values)


def concatenated(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def usable(evaluation: Evaluation) -> Bool[np.ndarray, " k"]:
    return evaluation.status.code == Cause.OK


@dataclasses.dataclass(frozen=True)
class Objective:
    """Lane i fits series `members[i]`: one series, or several that share the parameters."""

    model: Model
    series: Series
    parameters: FreeParameters
    method: Method
    members: Int[np.ndarray, "k s"]
    width: int  # over all devices
    devices: int = 1
    anchor: Points | None = None  # where an adaptive method chooses its steps
    held: Bool[np.ndarray, "k p"] | None = None  # entries that no step may move
    report: Callable[[int, int], None] = lambda finished, total: None

    def select(self, lanes: Any) -> "Objective":
        members, anchor, held = take((self.members, self.anchor, self.held), lanes)
        return dataclasses.replace(self, members=members, anchor=anchor, held=held)

    def holding(self, held: Bool[np.ndarray, "k p"]) -> "Objective":
        return dataclasses.replace(self, held=held)

    def anchored(self, theta: Points) -> "Objective":
        return dataclasses.replace(self, anchor=theta.copy())

    def using(self, method: Method) -> "Objective":
        return dataclasses.replace(self, method=method)

    @property
    def many_parameters(self) -> bool:
        return self.parameters.local_size > MAX_FORWARD_PARAMETERS

    def observations(self) -> Int[np.ndarray, " k"]:
        """How many values each lane scores."""
        scored = ~np.isnan(self.series.values[self.members, self.model.burn_in :])
        return scored.sum((1, 2, 3))

    def __call__(self, theta: Points, fisher: bool = False) -> Evaluation:
        """With many parameters, the matrices are left out unless `fisher` asks for them."""
        total = self._each_series(theta, reverse=self.many_parameters and not fisher)
        if self.members.shape[1] > 1:
            total = self._pooled(total)
        total = _flagged(self._with_priors(total, theta))
        if self.held is not None:
            total.gradient[self.held] = 0
            if total.fisher is not None:
                total.fisher[self.held[:, :, None] | self.held[:, None]] = 0
        return total

    def _pooled(self, parts: Evaluation) -> Evaluation:
        lanes, pooled = self.members.shape
        parts = jax.tree.map(lambda leaf: leaf.reshape(lanes, pooled, *leaf.shape[1:]), parts)
        culprit = np.argmax(parts.status.code != Cause.OK, axis=1)
        status = parts.status[np.arange(lanes), culprit]
        status.series[:] = np.where(status.ok, -1, culprit)
        total = jax.tree.map(self.parameters.summed, parts._replace(status=None))
        return total._replace(status=status)

    def residuals(self, theta: Points) -> Float[np.ndarray, "n M r"]:
        """The standardised innovations of every series of every lane."""
        parts = self._each_series(theta, self.many_parameters, residuals=True)
        return np.where(parts.status.ok[:, None, None], parts.residuals, np.nan)

    def _each_series(self, theta: Points, reverse: bool, residuals: bool = False) -> Evaluation:
        series, pooled = self.members.ravel(), self.members.shape[1]
        method, layout = traced_settings(self.method), self.parameters.local
        points = jax.tree.map(
            partial(self.parameters.local_points, pooled=pooled), (theta, self.anchor)
        )

        def run(start: int) -> Evaluation:
            # A short chunk repeats its last lane, so the compiled shape never changes.
            index = np.minimum(np.arange(start, start + self.width), len(series) - 1)
            chunk, settings = self.series.take(series[index]), settings_of(series[index])
            result = evaluate(self.model, chunk, layout, settings, *take(points, index), reverse)
            result = result if residuals else result._replace(residuals=None)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(series) - start], result)

        settings_of = method.take  # equinox builds a bound method at every access
        evaluate: Any = evaluate_chunk
        threads = useful_threads()
        if self.devices > 1:
            evaluate, threads = partial(evaluate_sharded, local_mesh(self.devices)), 1
        return concatenated(in_threads(run, range(0, len(series), self.width), threads))

    def _with_priors(self, evaluation: Evaluation, theta: Points) -> Evaluation:
        if not self.parameters.layout.has_priors:
            return evaluation
        cost, gradient, curvature = self.prior_terms(theta)
        return evaluation._replace(
            cost=evaluation.cost + cost,
            gradient=evaluation.gradient + gradient,
            fisher=None if evaluation.fisher is None else evaluation.fisher + curvature,
        )

    def prior_terms(self, theta: Points) -> tuple[np.ndarray, ...]:
        padded = np.resize(theta, (-(-len(theta) // self.width), self.width, theta.shape[1]))
        terms = [prior_terms(self.parameters.layout, chunk) for chunk in padded]
        return take(concatenated(terms), slice(len(theta)))


def _flagged(evaluation: Evaluation) -> Evaluation:
    """Make every lane either finite throughout, or marked as failed with an infinite cost."""
    finite = np.isfinite(evaluation.cost) & np.isfinite(evaluation.gradient).all(1)
    if evaluation.fisher is not None:
        finite &= np.isfinite(evaluation.fisher).all((1, 2))
    status: Status = evaluation.status
    status.code[status.ok & ~finite] = Cause.GRADIENT_NOT_FINITE
    failed = ~usable(evaluation)
    for derivative in jax.tree.leaves(evaluation[1:4]):
        derivative[failed] = 0
    evaluation.cost[failed] = np.inf
    return evaluation
