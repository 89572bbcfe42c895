"""The cost of any number of lanes, computed in chunks of one compiled width."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from lleest.estimation.bounds import Points
from lleest.estimation.devices import evaluate_sharded, local_mesh
from lleest.estimation.evaluation import Evaluation, evaluate_chunk, prior_terms
from lleest.estimation.layout import FreeParameters
from lleest.model import Model
from lleest.moments.base import Method, traced_settings
from lleest.numerics.dependence import degree
from lleest.numerics.threads import in_threads, useful_threads
from lleest.series import Series
from lleest.status import Cause, Status
from lleest.system import bind

Tree = TypeVar("Tree")

# With more parameters, steps use reverse-mode gradients and no Fisher matrix.
MAX_FORWARD_PARAMETERS = 40
_CHUNK_BYTES = 2**28
_CPU_WIDTH, _ACCELERATOR_WIDTH = 32, 4096


class Structure(NamedTuple):
    states: int
    linear: bool
    linear_in_state: bool  # so LL converges to the exact moments


@eqx.filter_jit
def structure_of(model: Model, params: PyTree, channels: int, interpolated: bool) -> Structure:
    system = bind(model, params, channels, interpolated)
    args = jnp.zeros(()), jnp.zeros(system.states), dict.fromkeys(model.inputs, jnp.zeros(()))
    functions = system.drift, system.diffusion, system.observe
    affine = all(degree(function, args, on=(1,)) <= 1 for function in functions)
    return Structure(system.states, system.linear, affine)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    jax.tree.map(lambda leaf, new: leaf.__setitem__(index, new), tree, values)


def concatenated(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def usable(evaluation: Evaluation) -> Bool[np.ndarray, " k"]:
    return evaluation.status.code == Cause.OK


def chunk_width(series: Series, parameters: int, states: int, lanes: int) -> int:
    """A power of two, so that few widths are ever compiled, within a bound on memory."""
    rows = series.values.shape[-2]
    floats = 8 * rows * series.channels + 64 * states**2 + 4 * min(states, 10) ** 4
    affordable = max(_CHUNK_BYTES // (8 * floats * (parameters + 1)), 1)
    # Wide chunks run faster when full, but the last lanes to converge leave them empty.
    widest = _CPU_WIDTH * (4 if lanes > 8192 else 1)
    if jax.default_backend() != "cpu":
        widest = _ACCELERATOR_WIDTH
    return min(1 << (lanes - 1).bit_length(), 1 << (affordable.bit_length() - 1), widest)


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
    report: Callable[[int, int], None] = lambda finished, total: None

    def select(self, lanes: Any) -> "Objective":
        anchor = None if self.anchor is None else self.anchor[lanes]
        return dataclasses.replace(self, members=self.members[lanes], anchor=anchor)

    def anchored(self, theta: Points) -> "Objective":
        return dataclasses.replace(self, anchor=theta.copy())

    def using(self, method: Method) -> "Objective":
        return dataclasses.replace(self, method=method)

    @property
    def many_parameters(self) -> bool:
        return len(self.parameters.start) > MAX_FORWARD_PARAMETERS

    def observations(self) -> Int[np.ndarray, " k"]:
        """How many values each lane scores."""
        scored = ~np.isnan(self.series.values[self.members, self.model.burn_in :])
        return scored.sum((1, 2, 3))

    def __call__(self, theta: Points, fisher: bool = False) -> Evaluation:
        """With many parameters, the matrices are left out unless `fisher` asks for them."""
        lanes, pooled = self.members.shape
        reverse = self.many_parameters and not fisher
        parts = self._each_series(theta, reverse)
        parts = jax.tree.map(lambda leaf: leaf.reshape(lanes, pooled, *leaf.shape[1:]), parts)
        culprit = np.argmax(parts.status.code != Cause.OK, axis=1)
        status = parts.status[np.arange(lanes), culprit]
        if pooled > 1:
            status.series[:] = np.where(status.ok, -1, culprit)
        total = Evaluation(*jax.tree.map(lambda leaf: leaf.sum(1), parts[:-1]), status)  # type: ignore[call-arg]
        return _flagged(self._with_priors(total, theta))

    def _each_series(self, theta: Points, reverse: bool) -> Evaluation:
        series, pooled = self.members.ravel(), self.members.shape[1]
        method, layout = traced_settings(self.method), self.parameters.layout

        def run(start: int) -> Evaluation:
            # A short chunk repeats its last lane, so the compiled shape never changes.
            index = np.minimum(np.arange(start, start + self.width), len(series) - 1)
            chunk, settings = self.series.take(series[index]), method.take(series[index])
            points = take((theta, self.anchor), index // pooled)
            result = evaluate(self.model, chunk, layout, settings, *points, reverse)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(series) - start], result)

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
    for derivative in jax.tree.leaves(evaluation[1:-1]):
        derivative[failed] = 0
    evaluation.cost[failed] = np.inf
    return evaluation
