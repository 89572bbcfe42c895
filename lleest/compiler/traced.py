"""A user's function, traced once, so that all that follows sees the same function."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from lleest.compiler import dependence, domains, inspection
from lleest.compiler.jaxprs import AS_WRITTEN, opened, pristine_tracing, stand_ins
from lleest.compiler.rewriting import forward_rule, has_reverse_rules, run_with, with_derivative
from lleest.compiler.target import Target, target, tracing_for


class Code:
    """A jaxpr of (captured tracers, settings, variables). Equal ones are one object."""

    def __init__(self, jaxpr: Any, owners: tuple[int, ...], structure: Any) -> None:
        """`owners` gives, for each input, which variable it is part of, or -1."""
        self.jaxpr, self.owners, self.structure = jaxpr, owners, structure
        self.constant_entries: np.ndarray | None = None

    def _compiled(self, hook: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
        def model_function(*leaves: Any) -> list[Any]:
            return run_with(hook, self.jaxpr, leaves, [owner >= 0 for owner in self.owners])

        def marked(*leaves: Any) -> list[Any]:
            return plain(*leaves)

        def push(vary: Any, point: Sequence[Any], tangents: Sequence[Any]) -> Any:
            return jax.jvp(vary(plain), point, tangents)[1]

        plain, marked.__name__ = jax.jit(model_function), AS_WRITTEN
        marked.__qualname__ = AS_WRITTEN
        return plain, with_derivative(marked, push)

    @functools.cached_property
    def stated(self) -> tuple[Callable[..., Any], ...]:
        return self._compiled(lambda *_: None)

    @functools.cached_property
    def flat_at_zero(self) -> tuple[Callable[..., Any], ...]:
        return (
            self._compiled(domains.flat_at_zero) if domains.has_roots(self.jaxpr) else self.stated
        )


_CODES: "weakref.WeakValueDictionary[Any, Code]" = weakref.WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Traced:
    """Its leaves are the tracers that it closed over. Arrays that it closed over are copied."""

    def __init__(self, code: Code, captured: Sequence[Any]) -> None:
        self.code, self.captured = code, captured

    def tree_flatten(self) -> tuple[Sequence[Any], Code]:
        return self.captured, self.code

    @classmethod
    def tree_unflatten(cls, code: Code, captured: Sequence[Any]) -> "Traced":
        return cls(code, captured)

    def __call__(self, *args: PyTree, stated: bool = False) -> PyTree:
        """Unless `stated`, a root of a variable has derivatives of 0 where it is exactly 0."""
        function = (self.code.stated if stated else self.code.flat_at_zero)[target().scalars]
        pairs = zip((*self.captured, *jax.tree.leaves(args)), self.code.jaxpr.in_avals, strict=True)
        leaves = [
            x if _has_type(x, aval) else jax.numpy.asarray(x, aval.dtype) for x, aval in pairs
        ]
        return jax.tree.unflatten(self.code.structure, function(*leaves))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its first result."""
        return self.code.jaxpr.out_avals[0].shape

    def degree(self, *variables: int) -> float:
        """As a polynomial in these of its variables, counted from 0."""
        return dependence.degree_of(self.code.jaxpr, [x in variables for x in self.code.owners])

    def reads(self, variable: int) -> list[bool]:
        """For each leaf of that variable, or with -1 of the settings, whether it is read."""
        jaxpr, places = self.code.jaxpr, np.arange(len(self.code.owners))
        own = places[np.equal(self.code.owners, variable) & (places >= len(self.captured))]
        return [dependence.degree_of(jaxpr, (places == i).tolist()) > 0 for i in own]

    @property
    def largest_factor(self) -> int:
        return inspection.largest_factor(self.code.jaxpr)

    def constant_entries(self) -> np.ndarray:
        """NaN where its result may vary."""
        if self.code.constant_entries is None:
            self.code.constant_entries = inspection.constant_entries(self.code.jaxpr)
        return self.code.constant_entries


def _has_type(value: Any, aval: Any) -> bool:
    return getattr(value, "dtype", None) == aval.dtype and not getattr(value, "weak_type", False)


def shapes_of(tree: PyTree) -> PyTree:
    canonical = jax.dtypes.canonicalize_dtype
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, canonical(x.dtype, True)), tree)


def trace(function: Callable[..., Any], settings: PyTree, *variables: PyTree) -> Traced:
    """`function(settings, *variables)`, of whose arguments only the shapes and types matter.

    It raises IndexError if the function reads past the end of an array.
    """
    args = shapes_of((settings, *variables))
    with pristine_tracing(), tracing_for(Target()):
        first, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        jaxpr, constants = opened(first)
        captured = [x for x in constants if isinstance(x, jax.core.Tracer)]
        # Copies, or the user's later changes, and JAX's own conversions, would reach them.
        copies = [None if isinstance(x, jax.core.Tracer) else _copy(x) for x in constants]
        hook = forward_rule if has_reverse_rules(jaxpr) else None

        def explicit(tracers: list[Any], *leaves: Any) -> list[Any]:
            filled = [tracers.pop(0) if x is None else x for x in copies]
            closed = ClosedJaxpr(jaxpr, filled)
            if hook is None:
                return jaxpr_as_fun(closed)(*leaves)
            return run_with(hook, closed, leaves, [False] * len(leaves))

        if constants or hook:
            first = jax.make_jaxpr(explicit)(shapes_of(captured), *stand_ins(jaxpr.invars))
        inspection.check_indices(first)
        owners = (-1,) * len(captured)
        owners += tuple(i - 1 for i, arg in enumerate(args) for _ in jax.tree.leaves(arg))
        key = inspection.fingerprint(first), owners, jax.tree.structure(shapes)
    return Traced(_CODES.setdefault(key, Code(first, *key[1:])), captured)


def _copy(value: Any) -> Any:
    return np.array(value) if isinstance(value.dtype, np.dtype) else value
