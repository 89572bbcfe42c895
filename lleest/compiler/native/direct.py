"""Calling a kernel on NumPy arrays, on all cores, in a way that Ctrl-C can stop."""

import ctypes
import time
from collections.abc import Sequence
from concurrent.futures import Future

import numpy as np

from lleest.compiler.native.kernel import Kernel
from lleest.compiler.threads import pool, useful_threads

# Waking a thread takes about the first. Past the second, the caller only waits, to hear signals.
_WORTH_SHARING, _NOTICEABLE = 2e-4, 0.02


def call(kernel: Kernel, arrays: Sequence[np.ndarray], grid: Sequence[int]) -> None:
    """`arrays` are the contiguous inputs, and then the outputs to fill."""
    pointers = (ctypes.c_void_p * len(arrays))(*map(_address, arrays))
    sides, control = (ctypes.c_int64 * len(grid))(*grid), (ctypes.c_int64 * 2)()
    blocks = kernel.blocks(grid)
    expected = kernel.seconds_a_block * blocks
    threads = min(useful_threads(), blocks) if expected > _WORTH_SHARING else 1
    takes_part = expected < _NOTICEABLE

    def work(keep_alive: object = arrays) -> int:
        return int(kernel.function(pointers, sides, control))

    began = time.perf_counter()
    helpers: list[Future[int]] = []
    try:
        helpers += (pool().submit(work) for _ in range(threads - takes_part))
        failed = work() if takes_part else 0
        for helper in helpers:
            # One that has not started by now would find nothing left to do.
            failed |= 0 if takes_part and helper.cancel() else helper.result()
    finally:
        control[1] = 1
    if failed:
        raise MemoryError("there is not enough memory for the filter's rows")
    kernel.seconds_a_block = (time.perf_counter() - began) * threads / max(blocks, 1)


def _address(array: np.ndarray) -> int:
    try:  # several times quicker, but only for arrays that are writable and not empty
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return int(array.ctypes.data)
