"""A loop on scalars that stays one kernel a turn, whatever batches and derivatives surround it.

XLA's CPU back end gives each output of elementwise code a kernel of its own, and repeats in each
the work that they share. Its only vectorised kernel with several outputs is a variadic
`reduce_window`. So this loop is a primitive that keeps its body scalar: a derivative extends the
body, a batch only adds lanes, and on a CPU the body becomes the combiner of windows of one item.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# Operands are the body's constants, then its state; all have one shape, that of the lanes.
_LOOP = Primitive("scalar_loop")
_LOOP.multiple_results = True

# An item of a window is the reduction's filler, or a lane.
_FILLER, _STOPPED, _GOING = range(3)


def scalar_loop(body: Any, constants: Sequence[Array], state: Sequence[Array]) -> list[Array]:
    """Apply the jaxpr `body(*constants, *state)` while the last of the state, a flag, is true."""
    return list(_LOOP.bind(*constants, *state, body=body))


def _split(body: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    count = len(operands) - len(body.out_avals)
    return list(operands[:count]), list(operands[count:])


def _reached(body: Any, marked: Sequence[bool], by_derivative: bool) -> list[bool]:
    """Which of the state ever depends on the marked operands."""
    jaxpr, (constants, state) = body.jaxpr, _split(body, marked)
    while True:
        found = {v for v, mark in zip(jaxpr.invars, constants + state, strict=True) if mark}

        def depends(atom: Any, found: set[Any] = found) -> bool:
            return not isinstance(atom, Literal) and atom in found

        for equation in jaxpr.eqns:
            smooth = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
            smooth &= equation.primitive.name != "stop_gradient"
            if (smooth or not by_derivative) and any(map(depends, equation.invars)):
                found.update(equation.outvars)
        grown = [mark or depends(atom) for mark, atom in zip(state, jaxpr.outvars, strict=True)]
        if grown == state:
            return state
        state = grown


@functools.lru_cache(maxsize=32)
def _with_tangents(body: Any, moving: tuple[bool, ...]) -> Any:
    """The body for (constants, their tangents, the state's tangents, the state)."""
    places = [i for i, flag in enumerate(moving) if flag]
    fixed = len(moving) - len(body.out_avals)

    def extended(constants: list[Array], tangents: list[Array], state: list[Array]) -> list[Array]:
        operands = constants + state

        def moved(chosen: dict[int, Array]) -> tuple[list[Array], list[Array]]:
            results = jaxpr_as_fun(body)(*(chosen.get(i, x) for i, x in enumerate(operands)))
            return [results[i - fixed] for i in places if i >= fixed], results

        point, direction = (
            {i: operands[i] for i in places},
            dict(zip(places, tangents, strict=True)),
        )
        _, pushed, results = jax.jvp(moved, (point,), (direction,), has_aux=True)
        return [*pushed, *results]

    constants, state = _split(body, body.in_avals)
    return jax.make_jaxpr(extended)(constants, [body.in_avals[i] for i in places], state)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], body: Any) -> tuple[Any, Any]:
    given = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    in_state = _reached(body, given, by_derivative=True)
    moving = (*_split(body, given)[0], *in_state)
    passed = [ad.instantiate_zeros(t) for t, flag in zip(tangents, moving, strict=True) if flag]
    constants, state = _split(body, primals)
    results = _LOOP.bind(*constants, *passed, *state, body=_with_tangents(body, moving))
    pushed, still = iter(results), _split(body, tangents)[1]
    ends = [next(pushed) if flag else zero for flag, zero in zip(in_state, still, strict=True)]
    return list(pushed), ends


def _batch(operands: Sequence[Array], axes: Sequence[int | None], body: Any) -> tuple[Any, Any]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    lanes = [lax.broadcast(x, (size,)) if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs]
    reached = _reached(body, [axis is not None for axis in axes], by_derivative=False)
    out_axes = [0 if differs or reached[-1] else None for differs in reached]
    results = zip(_LOOP.bind(*lanes, body=body), out_axes, strict=True)
    return [x if axis == 0 else x[0] for x, axis in results], out_axes


def _turn(body: Any, operands: Sequence[Array]) -> list[Array]:
    pairs = zip(jaxpr_as_fun(body)(*operands), _split(body, operands)[1], strict=True)
    return [lax.select(operands[-1], jnp.asarray(new), old) for new, old in pairs]


def _plainly(*operands: Array, body: Any) -> list[Array]:
    constants, state = _split(body, [x.ravel() for x in operands])
    turn = jax.vmap(functools.partial(_turn, body))
    state = lax.while_loop(lambda state: state[-1].any(), lambda s: turn(constants + s), state)
    return [x.reshape(operands[0].shape) for x in state]


def _windows(items: list[Array], combine: Callable[..., list[Array]]) -> list[Array]:
    fillers = [np.full((), _FILLER, x.dtype) for x in items]
    return list(lax.reduce_window(items, fillers, combine, (1,), (1,), "VALID"))


def _in_one_kernel(*operands: Array, body: Any) -> list[Array]:
    if not _combiner_runs():
        return _plainly(*operands, body=body)
    constants, state = _split(body, [x.ravel() for x in operands])

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        # XLA may put fillers anywhere. A further turn does no harm, as a lane stops by itself.
        on_right = left[-1] == _FILLER
        *item, kind = (lax.select(on_right, b, a) for a, b in zip(left, right, strict=True))
        *moved, going = _turn(body, [*item, kind == _GOING])
        kind = jnp.where(kind == _FILLER, kind, _STOPPED + going.astype(kind.dtype))
        return [*item[: len(constants)], *moved, kind]

    def turn(state: list[Array]) -> list[Array]:
        return _windows(constants + state, combine)[len(constants) :]

    state[-1] = _STOPPED + state[-1].astype(jnp.int32)
    # In two turns the state returns to its buffers, where after one XLA would copy each back.
    *state, kind = lax.while_loop(lambda s: (s[-1] == _GOING).any(), lambda s: turn(turn(s)), state)
    return [x.reshape(operands[0].shape) for x in (*state, kind == _GOING)]


@functools.cache
def _combiner_runs() -> bool:
    """XLA's specification would let it skip the combiner for a window of one item."""

    def swapped(item: list[Array]) -> list[Array]:
        return _windows(item, lambda a, b: [a[1] + b[1], a[0] + b[0]])

    with jax.core.eval_context(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return jax.jit(swapped)([np.zeros(2, np.int32), np.ones(2, np.int32)])[0].tolist() == [1, 1]


_LOOP.def_impl(_plainly)
_LOOP.def_abstract_eval(lambda *avals, body: _split(body, avals)[1])
ad.primitive_jvps[_LOOP] = _jvp
batching.primitive_batchers[_LOOP] = _batch
mlir.register_lowering(_LOOP, mlir.lower_fun(_plainly))
mlir.register_lowering(_LOOP, mlir.lower_fun(_in_one_kernel), platform="cpu")
