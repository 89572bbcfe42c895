"""Standard errors of functions of the parameters, by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lleest.estimation.layout import Layout
from lleest.statement.checks import normal_quantile, user_code
from lleest.statement.system import Leaves, with_arrays


class Derived(NamedTuple):
    """The error is NaN if the quantity depends on a parameter that has none."""

    value: PyTree
    stderr: PyTree

    def conf_int(self, level: float = 0.95) -> PyTree:
        half = np.array([-1, 1]) * normal_quantile(level)
        return jax.tree.map(lambda x, e: x[..., None] + e[..., None] * half, *self)


def derive(
    function: Callable[[PyTree], PyTree], layout: Layout, theta: np.ndarray, cov: np.ndarray
) -> Derived:
    def one(theta: jax.Array, cov: jax.Array, known: Leaves) -> Derived:
        def quantity(theta: jax.Array) -> PyTree:
            with user_code("function", "the parameters"):
                return jax.tree.map(
                    lambda x: jnp.asarray(x, float),
                    function(with_arrays(layout.tree(theta), known)),
                )

        def error(slope: jax.Array) -> jax.Array:
            undefined = ((slope != 0) & jnp.isnan(cov.diagonal())).any(-1)
            variance = (slope @ jnp.nan_to_num(cov) * slope).sum(-1)
            return jnp.where(undefined, jnp.nan, jnp.sqrt(jnp.abs(variance)))

        return Derived(quantity(theta), jax.tree.map(error, jax.jacfwd(quantity)(theta)))

    return (jax.vmap(one) if theta.ndim == 2 else one)(
        jnp.asarray(theta), jnp.asarray(cov), layout.known_by_series()
    )
