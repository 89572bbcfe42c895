"""Loops whose length is known only at run time, and decisions shared by a whole batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Int

from lleest.numerics.scalar_loop import scalar_loop
from lleest.numerics.scalar_program import scalar_program

State = TypeVar("State")

# Reverse mode keeps this many states of a loop, and recomputes those in between.
_CHECKPOINTS = 32
_BLOCK = 1024


@jax.custom_batching.custom_vmap
def batch_max(value: Int[Array, ""]) -> Int[Array, ""]:
    """The maximum over every enclosing `vmap`.

    A `cond` on the result stays a real branch, where a batched predicate would run both sides.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, values: Int[Array, " n"]) -> tuple[Array, bool]:
    return batch_max(values.max(initial=np.zeros((), values.dtype))), False


def select(condition: Bool[Array, ""], if_true: State, if_false: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def repeat(
    count: Int[Array, ""] | int,
    body: Callable[[Array, State], State],
    state: State,
    reverse: bool,
    fuse: bool = False,
) -> State:
    """Apply `body(i, state)` for i below `count`."""
    return while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.zeros((), jnp.int32), state),
        reverse,
        fuse,
    )[1]


def scan(body: Callable[[State, Any], Any], state: State, rows: Any, reverse: bool) -> Any:
    """The outputs of `lax.scan`. In reverse mode a long one keeps only the start of each block.

    The last block is filled with copies of the last row, which pass no derivative back.
    """
    length = len(jax.tree.leaves(rows)[0])
    if not reverse or length <= _BLOCK:
        return lax.scan(body, state, rows)[1]
    blocks = -(-length // _BLOCK)
    index = jnp.arange(blocks * _BLOCK).reshape(blocks, _BLOCK)

    def row(state: State, fields: Any) -> Any:
        moved, output = body(state, fields[0])
        # Holding the state before the last row makes each copy repeat that row exactly.
        return select(fields[1], moved, state), output

    blocked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.minimum(index, length - 1)], rows)
    block = jax.checkpoint(lambda state, fields: lax.scan(row, state, fields))
    outputs = lax.scan(block, state, (blocked, index < length - 1))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], outputs)


def while_loop(
    keep_going: Callable[[State], Bool[Array, ""]],
    body: Callable[[State], State],
    state: State,
    reverse: bool = False,
    fuse: bool = False,
) -> State:
    """`lax.while_loop`, which has forward derivatives; with `reverse`, reverse ones instead.

    `fuse` is for a long body on a few scalars, which then runs as one kernel where it can.
    """
    leaves, structure = jax.tree.flatten(state)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

    def flat_test(leaves: list[Array]) -> Bool[Array, ""]:
        return keep_going(jax.tree.unflatten(structure, leaves))

    def flat_body(old: list[Array]) -> list[Array]:
        new = jax.tree.leaves(body(jax.tree.unflatten(structure, old)))
        return [jnp.asarray(after, before.dtype) for after, before in zip(new, old, strict=True)]

    if not reverse:
        loop = _fused_loop if fuse else lax.while_loop
        return jax.tree.unflatten(structure, loop(flat_test, flat_body, leaves))
    test, step = (eqx.filter_closure_convert(f, leaves) for f in (flat_test, flat_body))
    return jax.tree.unflatten(structure, _reversible((step, leaves), test))


def _fused_loop(test: Callable[..., Array], body: Callable[..., Any], state: list[Array]) -> Any:
    def flagged(state: list[Array]) -> list[Array]:
        return [*state, test(state)]

    start = flagged(state)
    traced = jax.make_jaxpr(lambda state: flagged(body(state[:-1])))(start)
    if (program := scalar_program(traced)) is not None:
        return scalar_loop(*program, start)[:-1]
    return lax.while_loop(test, lambda state: jaxpr_as_fun(traced)(*state, start[-1])[:-1], state)


@eqx.filter_custom_vjp
def _reversible(differentiated: Any, test: Any) -> list[Array]:
    step, start = differentiated
    return lax.while_loop(lambda state: test(state), lambda state: step(state), start)


@_reversible.def_fwd
def _forward(perturbed: Any, differentiated: Any, test: Any) -> tuple[list[Array], Array]:
    step, start = differentiated
    return lax.while_loop(
        lambda carry: test(carry[0]),
        lambda carry: (step(carry[0]), carry[1] + 1),
        (start, jnp.zeros((), jnp.int32)),
    )


@_reversible.def_bwd
def _backward(count: Array, cotangent: Any, perturbed: Any, differentiated: Any, test: Any) -> Any:
    step, start = differentiated
    stride = jnp.maximum(-(-count // _CHECKPOINTS), 1)
    moving, still = eqx.partition(step, perturbed[0])
    floats = [eqx.is_inexact_array(leaf) for leaf in start]

    def replay(index: Array, carry: Any) -> Any:
        # The last state written to a slot is the one at a multiple of the stride.
        state, saved = carry
        state, slot = step(state), index // stride + 1
        return state, [
            lax.dynamic_update_index_in_dim(store, leaf, slot, 0)
            for store, leaf in zip(saved, state, strict=True)
        ]

    def step_back(done: Array, carry: Any) -> Any:
        saved, total, cotangent = carry
        index = count - 1 - done
        slot = jnp.where(done == 0, 0, index // stride)  # the first pass fills every slot
        state = [lax.dynamic_index_in_dim(store, slot, keepdims=False) for store in saved]
        state, saved = lax.fori_loop(slot * stride, index, replay, (state, saved))
        real, other = eqx.partition(state, floats)

        def advance(moving: Any, real: Any) -> Any:
            return eqx.filter(eqx.combine(moving, still)(eqx.combine(real, other)), floats)

        share, cotangent = jax.vjp(advance, moving, real)[1](cotangent)
        return saved, jax.tree.map(jnp.add, total, share), cotangent

    saved = [jnp.broadcast_to(leaf, (_CHECKPOINTS + 1, *leaf.shape)) for leaf in start]
    cotangent = [
        (jnp.zeros_like(leaf) if given is None else given) if is_float else None
        for given, leaf, is_float in zip(cotangent, start, floats, strict=True)
    ]
    carry = saved, jax.tree.map(jnp.zeros_like, moving), cotangent
    _, total, cotangent = lax.fori_loop(jnp.zeros_like(count), count, step_back, carry)
    return total, cotangent
