"""Results kept on disk, so that a long study resumes after an interruption."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

RESULTS = Path(__file__).parent / "results"
Arrays = dict[str, np.ndarray]


def stored(path: Path, compute: Callable[[], Arrays]) -> Arrays:
    """The arrays at `path`, computed first if they are not there. "seconds" is what that took."""
    if not path.exists():
        start = time.perf_counter()
        arrays = compute()
        seconds = time.perf_counter() - start
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, **arrays, seconds=seconds)
        partial.replace(path)
        print(f"{path.stem}: {seconds:.1f} s", flush=True)
    with np.load(path) as file:
        return dict(file)
