"""Float64 on concrete values; the caller's precision under the caller's transformations."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

AnyArray: TypeAlias = Any
"""A NumPy array outside a transformation, and a JAX array inside one."""

Args = ParamSpec("Args")
Result = TypeVar("Result")


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation() -> bool:
    # Arguments cannot tell: a model's functions may close over tracers.
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


@functools.cache
def warn_of_float32() -> None:
    warnings.warn(
        "lleest is running in float32 under your jit, grad or vmap, where likelihoods keep few "
        'digits. To turn float64 on, start with: jax.config.update("jax_enable_x64", True)',
        stacklevel=3,
    )


def to_numpy(tree: Result) -> Result:
    """Writable NumPy arrays for JAX arrays, and NumPy scalars for those with no axis."""
    return jax.tree.map(lambda x: np.array(x)[()] if isinstance(x, jax.Array) else x, tree)


def with_own_constants(function: Callable[..., jax.Array], *args: Any) -> Callable[..., jax.Array]:
    """`function`, holding copies of the NumPy arrays that it closes over.

    Compiled code would otherwise keep alive JAX's conversion of the user's array (see `compiled`),
    and one call in float32 would round that array for every later call in float64.
    """

    def replay(traced: Any, constants: list[Any]) -> Callable[..., jax.Array]:
        return lambda *args: jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(args))[0]

    first = jax.make_jaxpr(lambda *args: function(*args))(*args)
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in first.consts]
    second = jax.make_jaxpr(replay(first, copies))(*args)
    return replay(second, second.consts)


def traceable(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """Apply the precision rule to a public function."""

    @functools.wraps(function)
    def wrapper(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        if under_transformation():
            if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
                warn_of_float32()
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return wrapper
