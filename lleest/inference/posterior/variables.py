"""Draws of the parameter vector as ArviZ's variables, and back."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from lleest.estimation.layout import FreeParameters
from lleest.statement.matrices import free_places
from lleest.statement.parameters import path_name


def variables_of(
    parameters: FreeParameters, theta: Float[np.ndarray, "chains draws p"]
) -> dict[str, np.ndarray]:
    """One for each free leaf of the tree, and for each free entry of a population's spread."""
    layout, first = parameters.layout, len(parameters.names) - len(parameters.free_spread)
    leaves = zip(jax.tree.leaves_with_path(layout.tree(theta)), layout.free, strict=True)
    named = {path_name(path): leaf for (path, leaf), free in leaves if free}
    return named | {parameters.names[i]: theta[..., i] for i in range(first, theta.shape[-1])}


def vectors_in(parameters: FreeParameters, result: Any) -> Float[np.ndarray, "n p"]:
    """The draws of all chains."""
    layout, columns = parameters.layout, []
    wanted = variables_of(parameters, parameters.start[None, None])
    kinds = [dict(layout.kinds).get(i) for i, free in enumerate(layout.free) if free]
    kinds += [None] * len(parameters.free_spread)
    for (name, one), kind in zip(wanted.items(), kinds, strict=True):
        try:
            draws = np.asarray(result.posterior[name]).reshape(-1, *one.shape[2:])
        except (AttributeError, KeyError, ValueError):
            raise ValueError(
                f"wanted True, or a result of fit.sample(), with draws of {name}"
            ) from None
        if kind is not None:
            rows, places = free_places(kind, draws.shape[-1])
            draws = draws[:, rows, places]
        columns.append(draws.reshape(len(draws), -1))
    return np.concatenate(columns, 1)


def as_arviz(posterior: dict[str, np.ndarray], statistics: dict[str, np.ndarray]) -> Any:
    import arviz

    groups: Any = {"posterior": posterior, "sample_stats": statistics}
    from_dict: Any = arviz.from_dict
    return from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)
