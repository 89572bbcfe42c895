"""blackjax's chains, side by side as the lanes of one likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lleest.estimation.progress import Progress

_BLOCK = 50  # draws between two reports of progress


class Effort(NamedTuple):
    draws: int
    warmup: int
    chains: int
    target_acceptance: float


class Chains(NamedTuple):
    """The statistics have ArviZ's names."""

    positions: Float[np.ndarray, "chains draws p"]
    statistics: dict[str, Float[np.ndarray, "chains draws"]]


def run_chains(
    log_density: Callable[[Array], Array],
    starts: Float[np.ndarray, "chains p"],
    effort: Effort,
    key: PRNGKeyArray,
    bar: Progress,
) -> Chains:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        target_acceptance_rate=effort.target_acceptance,
        adaptation_info_fn=get_filter_adapt_info_fn(),
    )

    def warmed_up(key: Array, start: Array) -> Any:
        return adaptation.run(key, start, effort.warmup)[0]

    def block(key: Array, state: Any, tuning: dict[str, Array]) -> Any:
        def draw(state: Any, key: Array) -> Any:
            state, info = blackjax.nuts(log_density, **tuning).step(key, state)
            statistics = {
                "lp": state.logdensity,
                "diverging": info.is_divergent,
                "energy": info.energy,
                "acceptance_rate": info.acceptance_rate,
                "n_steps": info.num_integration_steps,
                "tree_depth": info.num_trajectory_expansions,
                "step_size": tuning["step_size"],
            }
            return state, Chains(state.position, statistics)

        return jax.lax.scan(draw, state, jax.random.split(key, _BLOCK))

    def keys(number: int) -> Array:
        return jax.random.split(jax.random.fold_in(key, number), effort.chains)

    state, tuning = jax.block_until_ready(jax.jit(jax.vmap(warmed_up))(keys(0), starts))
    bar.advance(effort.warmup)
    blocks, parts = jax.jit(jax.vmap(block)), []
    for first in range(0, effort.draws, _BLOCK):
        state, part = blocks(keys(1 + first), state, tuning)
        parts.append(jax.device_get(part))
        bar.advance(min(_BLOCK, effort.draws - first))
    return jax.tree.map(lambda *x: np.concatenate(x, 1)[:, : effort.draws], *parts)
