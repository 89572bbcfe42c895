"""Timing and reporting shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax


def machine() -> str:
    device = jax.devices()[0]
    return (
        f"{device.device_kind} ({platform.machine()}, {os.cpu_count()} cores), "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def best_time(work: Callable[[], Any], seconds: float = 2.0) -> float:
    """The fastest of as many warm runs as fit in `seconds`, and of at least two."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        times.append(timed(work)[1])
    return min(times)


def markdown(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
