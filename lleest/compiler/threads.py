"""The threads that share work on a CPU."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


def useful_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def pool(purpose: str = "kernels") -> ThreadPoolExecutor:
    """Work that may wait for kernels needs a pool of its own."""
    return ThreadPoolExecutor(useful_threads(), f"lleest {purpose}")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)  # threads do not survive a fork


def in_threads(run: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """`run` for each item, in float64. It must wait for its result, as NumPy conversion does."""
    if min(threads, len(items)) < 2:
        return [run(item) for item in items]
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def configured(item: Item) -> Result:
        with jax.enable_x64(True), jax.default_device(device):  # both are set per thread
            return run(item)

    futures = []
    try:
        for item in items:
            futures.append(pool("chunks").submit(configured, item))
        return [future.result() for future in futures]
    finally:  # after Ctrl-C or an error, nothing stays queued
        for future in futures:
            future.cancel()
