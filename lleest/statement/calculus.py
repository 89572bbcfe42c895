"""Stratonovich's noise, as Itô's with a further drift."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lleest.statement.checks import one_of

CALCULI = "ito", "stratonovich"


def checked_calculus(given: str | Sequence[str]) -> str | tuple[str, ...]:
    for own in given if isinstance(given, list | tuple) else [given]:
        one_of("calculus", own, CALCULI)
    return given if isinstance(given, str) else tuple(given)


def ito_drift(drift: Any, diffusion: Any, calculus: str | tuple[str, ...]) -> Callable[..., Array]:
    """Each Stratonovich noise adds half its own derivative along itself. All take (s, t, x, u)."""
    count = diffusion.shape[-1]
    kinds = (calculus,) * count if isinstance(calculus, str) else calculus
    if len(kinds) != count:
        raise ValueError(
            f"calculus: got {len(kinds)} entries, wanted one for each of {count} noises"
        )

    def corrected(settings: Any, t: Array, x: Float[Array, " d"], u: Any) -> Float[Array, " d"]:
        def noise(x: Array, k: int) -> Float[Array, " d"]:
            spread = diffusion(settings, t, x, u)
            return spread[:, k] if spread.ndim == 2 else jnp.zeros(count).at[k].set(spread[k])

        total = drift(settings, t, x, u)
        for k in (k for k, kind in enumerate(kinds) if kind != "ito"):
            total += jax.jvp(lambda x, k=k: noise(x, k), (x,), (noise(x, k),))[1] / 2
        return total

    return corrected
