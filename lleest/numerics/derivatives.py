"""Let every JAX transformation differentiate code whose loops support one mode at a time."""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")

# Reverse mode replays its loops, and costs about as much as this many forward directions.
_REVERSE_COST = 16


class Mode(Enum):
    """What the traced code is for."""

    FAST = auto()  # values and first forward derivatives
    COMPACT = auto()  # higher forward derivatives, which multiply the code to compile
    REVERSE = auto()


def differentiable(
    function: Callable[[Tree, Mode], Any],
    args: Tree,
    scalar: bool = False,
    for_many_inputs: Callable[[Tree], Any] | None = None,
) -> Any:
    """`function(args, mode)`, with derivatives of any order in any mode.

    Its Jacobian is formed in forward mode, even under `jax.grad`. With many inputs, a `scalar`
    function uses reverse mode instead, and `for_many_inputs` is differentiated in its place.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(leaves: list[Array], *mode: Mode) -> Any:
            return function(eqx.combine(jax.tree.unflatten(structure, leaves), static), *mode)

        return call

    substitute = None if for_many_inputs is None else flat(for_many_inputs)
    return _through_jacobian(flat(function), scalar, substitute)(leaves)


def _through_jacobian(
    function: Callable[..., Any],
    scalar: bool = False,
    substitute: Callable[..., Any] | None = None,
    nested: bool = False,
) -> Callable[..., Any]:
    @jax.custom_jvp
    def call(leaves: list[Array]) -> Any:
        return function(leaves, Mode.FAST)

    @partial(call.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> Any:
        moving = {
            i: tangent
            for i, tangent in enumerate(tangents[0])
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        many = sum(tangent.size for tangent in moving.values()) > _REVERSE_COST

        def merged(leaves: list[Array], chosen: dict[int, Array]) -> list[Array]:
            return [chosen.get(i, leaf) for i, leaf in enumerate(leaves)]

        if many and substitute is not None:
            point = {i: primals[0][i] for i in moving}
            return jax.jvp(lambda x: substitute(merged(primals[0], x)), (point,), (moving,))

        def with_jacobian(leaves: list[Array], mode: Mode) -> Any:
            mode = Mode.REVERSE if many and scalar else Mode.COMPACT if nested else mode

            def real_outputs(chosen: dict[int, Array]) -> Any:
                result = function(merged(leaves, chosen), mode)
                return jax.tree.leaves(eqx.filter(result, eqx.is_inexact_array)), result

            transform = jax.jacrev if mode is Mode.REVERSE else jax.jacfwd
            return transform(real_outputs, has_aux=True)({i: leaves[i] for i in moving})

        jacobians, result = _through_jacobian(with_jacobian, nested=True)(primals[0])
        remaining = iter(jacobians)

        def tangent_of(leaf: Array) -> Any:
            if not eqx.is_inexact_array(leaf):
                return np.zeros(leaf.shape, jax.dtypes.float0)
            blocks = next(remaining)
            terms = (jnp.tensordot(blocks[i], t, t.ndim) for i, t in moving.items())
            return sum(terms, jnp.zeros_like(leaf))

        return result, jax.tree.map(tangent_of, result)

    return call


def gated(active: Bool[Array, ""], tree: Tree) -> Tree:
    """`tree`, through which no derivative flows unless `active`: not even a NaN."""

    def gate(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf):
            return jnp.where(active, leaf, jax.lax.stop_gradient(leaf))
        return leaf

    return jax.tree.map(gate, tree)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` that leaves constants as they are, so that they still fold."""
    stop = jax.lax.stop_gradient
    return jax.tree.map(lambda x: stop(x) if isinstance(x, jax.core.Tracer) else x, tree)
