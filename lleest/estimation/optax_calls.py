"""Calling the optax transformations that want more than gradients."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jaxtyping import Array, PyTree


def first_state(optimizer: Any, params: PyTree) -> Any:
    """Beside its own, the slow parameters of a `lookahead`; for any other, None."""
    both = optax.LookaheadParams.init_synced(params)
    try:
        state = optimizer.init(both)
    except Exception:  # it expects the user's own tree, so it is no lookahead
        state = None
    return (
        (state, params)
        if isinstance(state, optax.LookaheadState)
        else (optimizer.init(params), None)
    )


def updated(
    optimizer: Any,
    state: Any,
    params: PyTree,
    value: Array,
    gradient: PyTree,
    cost: Callable[[PyTree], Array],
) -> tuple[PyTree, Any]:
    (own, slow), update = state, optax.with_extra_args_support(optimizer).update
    if slow is not None:
        steps, own = update(gradient, own, optax.LookaheadParams(params, slow))
        return steps.fast, (own, optax.apply_updates(slow, steps.slow))
    extras = {"value": value, "grad": gradient, "value_fn": cost}
    # A line search hands whatever else it gets to the cost, so these are given only on demand.
    further = {"obj_fn": cost, "grad_fn": lambda params, _: jax.grad(cost)(params)}
    while True:
        try:
            steps, own = update(gradient, own, params, **extras)
            return steps, (own, None)
        except (AssertionError, TypeError, ValueError) as error:
            wanted = [name for name in further if name in str(error) and name not in extras]
            if not wanted:
                raise ValueError(f"optimizer: its update failed: {error}") from error
            extras |= {name: further[name] for name in wanted}
