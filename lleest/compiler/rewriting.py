"""Running a function with some of its equations replaced, at any depth."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from lleest.compiler.jaxprs import (
    WRAPPERS,
    apply_equation,
    equations_in,
    is_float,
    marks_user_code,
    opened,
    scan_counts,
    stand_ins,
    walk,
)

# Given an equation, its operands and which of them vary, returns its results or None to run it.
Hook = Callable[[JaxprEqn, list[Any], list[bool]], list[Any] | None]


def run_with(hook: Hook, jaxpr: Any, arguments: Sequence[Any], varies: Sequence[bool]) -> list[Any]:
    return [value for value, _ in _run(hook, jaxpr, list(zip(arguments, varies, strict=True)))]


def call_with(hook: Hook, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, in which all the arguments vary."""
    jaxpr, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    results = run_with(hook, jaxpr, leaves, [True] * len(leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))


def _run(hook: Hook, jaxpr: Any, pairs: Sequence[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
    def apply(equation: JaxprEqn, pairs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        name = equation.primitive.name
        if name in WRAPPERS or marks_user_code(equation):
            return _run(hook, equation.params[WRAPPERS.get(name, "call_jaxpr")], pairs)
        operands, varies = [x for x, _ in pairs], [flag for _, flag in pairs]
        results = hook(equation, operands, varies)
        if results is None:
            results = apply_equation(_with_rewritten_bodies(hook, equation, varies), operands)
        return [(result, any(varies)) for result in results]

    return walk(jaxpr, pairs, lambda value: (value, False), apply)


def _with_rewritten_bodies(hook: Hook, equation: JaxprEqn, varies: list[bool]) -> JaxprEqn:
    def rewritten(body: Any, flags: Sequence[bool]) -> Any:
        run = lambda *arguments: run_with(hook, body, arguments, flags)  # noqa: E731
        return jax.make_jaxpr(run)(*stand_ins(opened(body)[0].invars))

    params = dict(equation.params)
    match equation.primitive.name:
        case "cond":
            params["branches"] = tuple(rewritten(body, varies[1:]) for body in params["branches"])
        case "scan":
            fixed = scan_counts(params)[0]
            flags = varies[:fixed] + [any(varies)] * (len(varies) - fixed)
            params["jaxpr"] = rewritten(params["jaxpr"], flags)
        case "while":
            start, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            flags = varies[start:end] + [any(varies)] * (len(varies) - end)
            params["body_jaxpr"] = rewritten(params["body_jaxpr"], flags)
    return equation.replace(params=params)


def with_derivative(
    function: Callable[..., list[Any]], push: Callable[..., Sequence[Any]]
) -> Callable[..., list[Any]]:
    """`function`, for which `push(vary, point, tangents)` gives the tangents of the float results.

    `vary(other)` is the function `other` of only the arguments that move, giving only its floats.
    """
    custom = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        given = (i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
        moving = [i for i in given if is_float(tangents[i].dtype)]

        def vary(other: Callable[..., Any]) -> Callable[..., list[Any]]:
            def floats(*chosen: Any) -> list[Any]:
                replaced = dict(zip(moving, chosen, strict=True))
                results = other(*(replaced.get(i, x) for i, x in enumerate(primals)))
                return [x for x in results if is_float(x.dtype)]

            return floats

        results = custom(*primals)
        pushed = iter(push(vary, [primals[i] for i in moving], [tangents[i] for i in moving]))
        unused = lambda x: np.zeros(x.shape, jax.dtypes.float0)  # noqa: E731
        return results, [next(pushed) if is_float(x.dtype) else unused(x) for x in results]

    custom.defjvp(rule, symbolic_zeros=True)
    return custom


def has_reverse_rules(jaxpr: Any) -> bool:
    return any(equation.primitive.name == "custom_vjp_call" for equation in equations_in(jaxpr))


def forward_rule(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> list[Any] | None:
    """A hook that gives a `custom_vjp` function forward derivatives, by transposing its rule."""
    if equation.primitive.name != "custom_vjp_call":
        return None

    def value(*arguments: Any) -> list[Any]:
        return run_with(forward_rule, equation.params["call_jaxpr"], arguments, varies)

    def push(vary: Any, point: list[Any], tangents: list[Any]) -> Any:
        def transposed(point: list[Any], tangents: list[Any]) -> Any:
            results, pull = jax.vjp(vary(lambda *xs: apply_equation(equation, xs)), *point)
            return jax.vjp(pull, list(map(jnp.zeros_like, results)))[1](tuple(tangents))[0]

        return call_with(forward_rule, transposed, point, tangents)

    return with_derivative(value, push)(*operands)
