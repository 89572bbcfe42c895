"""Parameters: any pytree of numbers, with `Param` where there is more to say."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lleest.numerics.precision import has_tracer
from lleest.statement.checks import real_array
from lleest.statement.tree import Tree


class Param(Tree):
    """A starting value, with what `fit` should know about it.

    Args:
        value: a number or an array.
        lower, upper: bounds, which broadcast against `value`.
        fixed: hold the value instead of estimating it.
        prior: its log-density, as a JAX function of the value or an object with `log_prob`.
            `fit` then maximises the posterior.
        per_series: each series has a value of its own, while they share the other parameters.
            Give one number for all, or an array whose first axis runs over the series.
    """

    value: Any
    lower: Any
    upper: Any
    fixed: bool = eqx.field(static=True)
    prior: Callable[..., Any] | None = eqx.field(static=True)
    per_series: bool = eqx.field(static=True)

    def __init__(
        self,
        value: Any,
        lower: Any = None,
        upper: Any = None,
        fixed: bool = False,
        prior: Any = None,
        *,
        per_series: bool = False,
    ) -> None:
        self.value = real_array("value", value)[()]
        self.lower = _bound("lower", lower, self.value.shape)
        self.upper = _bound("upper", upper, self.value.shape)
        for name, flag in (("fixed", fixed), ("per_series", per_series)):
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name}: got {flag!r}, wanted True or False")
        self.fixed, self.per_series = bool(fixed), bool(per_series)
        self.prior = getattr(prior, "log_prob", prior)
        if self.prior is not None and not callable(self.prior):
            raise ValueError(f"prior: got {prior!r}, wanted a function giving the log-density")


def _bound(name: str, bound: Any, shape: tuple[int, ...]) -> Any:
    if bound is None:
        return None
    array = real_array(name, bound)
    if not has_tracer(array) and np.isnan(array).any():
        raise ValueError(f"{name}: got NaN, wanted a number or None")
    try:
        fits = np.broadcast_shapes(array.shape, shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(f"{name}: got shape {array.shape}, wanted the value's shape {shape}")
    return array[()]


def is_param(node: Any) -> bool:
    return Param in type(node).__mro__  # `isinstance` is slow on equinox's abstract classes


def path_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "p"


def as_params(params: PyTree) -> PyTree:
    """The tree with a `Param` for every number. Other leaves, such as activations, are kept."""
    return _map_numbers(lambda number: number if is_param(number) else Param(number), params)


def _map_numbers(convert: Callable[[Any], Any], params: PyTree, integers: bool = True) -> PyTree:
    """Integers count as numbers, except in an equinox module, where they are sizes or indices."""

    def mapped(node: Any) -> Any:
        if type(node) is float or is_param(node):
            return convert(node)
        if isinstance(node, eqx.Module):
            return _map_numbers(convert, node, integers=False)
        if not (eqx.is_array(node) or isinstance(node, numbers.Real)):
            return node
        dtype = node.dtype if eqx.is_array(node) else np.asarray(node).dtype
        kinds = (jnp.floating, jnp.integer) if integers else (jnp.floating,)
        return convert(node) if any(jnp.issubdtype(dtype, kind) for kind in kinds) else node

    if integers and hasattr(params, "to_dict"):  # a pandas Series
        params = params.to_dict()
    stop = eqx.Module if integers else Param
    return jax.tree.map(mapped, params, is_leaf=lambda node: stop in type(node).__mro__)


def for_series_count(params: PyTree, count: int) -> PyTree:
    """`as_params`, with an entry for each of `count` series in every per-series value."""

    def expand(path: tuple[Any, ...], node: Any) -> Any:
        if not (is_param(node) and node.per_series):
            return node
        if node.value.shape[:1] not in ((), (count,)):
            raise ValueError(
                f"params: {path_name(path)} is per_series and has shape {node.value.shape}, wanted "
                f"a number or a first axis of {count}, the number of series"
            )
        value = node.value if node.value.ndim else node.value + np.zeros(count)
        return eqx.tree_at(lambda param: param.value, node, value)

    return jax.tree.map_with_path(expand, as_params(params), is_leaf=is_param)


def per_series_flags(params: PyTree) -> tuple[bool, ...]:
    """One for each leaf of the plain values."""
    nodes = jax.tree.leaves(params, is_leaf=is_param)
    return tuple(is_param(node) and node.per_series for node in nodes)


def of_one_series(values: PyTree, flags: Sequence[bool], index: int = 0) -> PyTree:
    leaves, structure = jax.tree.flatten(values)
    picked = [leaf[index] if own else leaf for leaf, own in zip(leaves, flags, strict=True)]
    return jax.tree.unflatten(structure, picked)


def plain_values(params: PyTree) -> PyTree:
    """The tree as the model's functions see it."""

    def plain(number: Any) -> Any:
        if type(number) is float:
            return np.float64(number)
        return number.value if is_param(number) else real_array("value", number)[()]

    return _map_numbers(plain, params)
