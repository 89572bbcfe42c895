"""The inverse of a distribution function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]

_MAX_TRIALS = 400


def quantile(
    log_tail: Callable[[Scalar, Array], Scalar],
    share: Scalar,
    guess: Scalar,
    step: Scalar,
    whole: bool,
) -> Scalar:
    """The least y, a `whole` number if asked, that has `share` of the probability at or below it.

    `log_tail(y, below)` is for the values strictly below y, or strictly above. The search widens
    from `guess`, first by `step`, and then bisects. It has no derivative.
    """
    share, guess, step = jax.lax.stop_gradient((share, guess, step))
    below = share < 0.5
    wanted = jnp.log(jnp.where(below, share, 1 - share))
    precision = 1 if whole else jnp.finfo(guess.dtype).eps ** 0.7 * step

    def middle(low: Scalar, high: Scalar, reach: Scalar) -> Scalar:
        open_ended = jnp.where(
            high < jnp.inf, high - reach, jnp.where(low > -jnp.inf, low + reach, guess)
        )
        y = jnp.where(high - low < jnp.inf, (low + high) / 2, open_ended)
        return jnp.floor(y) if whole else y

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, reach, trials = carry
        y = middle(low, high, reach)
        tail = jax.lax.stop_gradient(log_tail(y + (below & whole), below))
        enough = jnp.where(below, tail >= wanted, tail <= wanted)
        high = jnp.where(jnp.isnan(tail), jnp.nan, jnp.where(enough, y, high))
        return jnp.where(enough, low, y), high, 2 * reach, trials + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        low, high, reach, trials = carry
        y = middle(low, high, reach)
        return (high - low > precision) & (low < y) & (y < high) & (trials < _MAX_TRIALS)

    infinity = jnp.full_like(guess, jnp.inf)
    start: tuple[Array, ...] = (
        -infinity,
        infinity,
        jnp.maximum(step, 1) if whole else step,
        jnp.int32(0),
    )
    return jax.lax.while_loop(unfinished, narrow, start)[1]
