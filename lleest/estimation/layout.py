"""The free parameters of a tree, as one vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from lleest.estimation.bounds import Bounds
from lleest.parameters import Param, as_params, is_param, path_name, plain_values


class Layout(eqx.Module):
    """Where the entries of the vector go. `free` and `priors` have one item per leaf."""

    template: PyTree
    free: tuple[bool, ...] = eqx.field(static=True)
    priors: tuple[Callable[..., Any] | None, ...] = eqx.field(static=True)

    def tree(self, theta: Any, fixed: Callable[[Any], Any] = lambda leaf: leaf) -> PyTree:
        """The user's tree. Leading axes of `theta` lead every free leaf."""
        leaves, structure = jax.tree.flatten(self.template)
        start = 0
        for i, leaf in enumerate(leaves):
            if self.free[i]:
                part = theta[..., start : start + leaf.size]
                leaves[i] = part.reshape((*theta.shape[:-1], *leaf.shape))[()]
                start += leaf.size
            elif eqx.is_inexact_array(leaf):
                leaves[i] = fixed(leaf)
        return jax.tree.unflatten(structure, leaves)

    @property
    def has_priors(self) -> bool:
        return any(prior is not None for prior in self.priors)

    def log_prior(self, theta: Float[Array, " p"]) -> Float[Array, ""]:
        leaves = jax.tree.leaves(self.tree(theta))
        pairs = zip(self.priors, leaves, strict=True)
        return sum((jnp.sum(prior(x)) for prior, x in pairs if prior is not None), jnp.zeros(()))


class FreeParameters(NamedTuple):
    """Entries are in JAX's flattening order, which sorts the keys of a dict."""

    layout: Layout
    names: tuple[str, ...]
    start: Float[np.ndarray, " p"]
    bounds: Bounds
    is_weight: Bool[np.ndarray, " p"]  # part of an `equinox.nn` layer


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]


def free_parameters(params: PyTree) -> FreeParameters:
    tree = as_params(params)
    names: list[str] = []
    columns, free, priors = [], [], []
    nodes = jax.tree.leaves_with_path(tree, is_leaf=_is_network)
    networks = [path for path, node in nodes if _is_network(node)]
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_param):
        if is_param(leaf):
            labels = entry_names(path_name(path), leaf.value.shape)
            checked = _checked_entries(labels, leaf)
        free.append(is_param(leaf) and not leaf.fixed)
        priors.append(leaf.prior if free[-1] else None)
        if free[-1]:
            in_network = any(path[: len(prefix)] == prefix for prefix in networks)
            names += labels
            columns.append([*checked, np.full(len(labels), in_network)])
    if not names:
        raise ValueError("params: got no free parameter, wanted at least one number to estimate")
    start, lower, upper, is_weight = map(np.concatenate, zip(*columns, strict=True))
    layout = Layout(plain_values(tree), tuple(free), tuple(priors))
    return FreeParameters(layout, tuple(names), start, Bounds(lower, upper), is_weight)


def _is_network(node: Any) -> bool:
    return type(node).__module__.startswith("equinox.nn")


def _checked_entries(labels: list[str], param: Param) -> list[np.ndarray]:
    given = (param.value, None), (param.lower, -np.inf), (param.upper, np.inf)
    entries = [
        np.broadcast_to(np.asarray(default if x is None else x, float), param.value.shape).ravel()
        for x, default in given
    ]
    for label, value, lower, upper in zip(labels, *entries, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"params: {label} starts at {value}, wanted a finite number")
        if lower >= upper and not param.fixed:
            raise ValueError(
                f"params: {label} has bounds [{lower:g}, {upper:g}], wanted lower below upper; "
                "use fixed=True to hold a value"
            )
        if not lower <= value <= upper:
            raise ValueError(
                f"params: {label} starts at {value:g}, outside its bounds [{lower:g}, {upper:g}]"
            )
    return entries
