"""A loop of unknown length with derivatives in reverse mode, in bounded memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

State = TypeVar("State")

# This many states are kept, and those in between are recomputed.
_CHECKPOINTS = 32


def reversible_loop(
    keep_going: Callable[[State], Bool[Array, ""]], body: Callable[[State], State], state: State
) -> State:
    leaves, structure = jax.tree.flatten(state)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

    def flat_test(leaves: list[Array]) -> Bool[Array, ""]:
        return keep_going(jax.tree.unflatten(structure, leaves))

    def flat_body(old: list[Array]) -> list[Array]:
        new = jax.tree.leaves(body(jax.tree.unflatten(structure, old)))
        return [jnp.asarray(after, before.dtype) for after, before in zip(new, old, strict=True)]

    test, step = (eqx.filter_closure_convert(f, leaves) for f in (flat_test, flat_body))
    return jax.tree.unflatten(structure, _reversible((step, leaves), test))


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
    start = [jnp.asarray(leaf) for leaf in start]  # a constant arrives as a Python number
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
