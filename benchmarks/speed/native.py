"""The compiler against bare code, against a specialist, and against the release without it."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import lleest
from benchmarks.common import best_times, timed
from benchmarks.speed import problems
from benchmarks.speed.rows import Row, agree
from lleest import Data, Model, MomentODE, examples

_ROWS, _BATCH = 30, 96
_BEFORE = "19bd85e"  # the last release that ran on XLA alone
_ROOT = Path(__file__).parents[2]


def _simulated(shape: problems.Shape) -> np.ndarray:
    times = np.arange(_ROWS)
    return lleest.simulate(
        shape.model(), times, shape.params, key=0, count=_BATCH, scheme="euler"
    ).values


@contextlib.contextmanager
def _on_one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@_on_one_core()
def against_bare_code() -> list[list[str]]:
    """Both run on one core: lleest under `jit`, with its checks, and with JAX's dispatch."""
    from benchmarks.speed.bare import STEPS, bare_filter

    table = []
    for name, shape in problems.SHAPES.items():
        batch, cells, compiling = _simulated(shape), [], []
        model, method = shape.model(), MomentODE("linear", STEPS)

        def loglik(
            p: jax.Array, z: jax.Array, model: Model = model, method: MomentODE = method
        ) -> jax.Array:
            return lleest.loglik(model, Data(np.arange(_ROWS), z), p, method=method)

        for values in (batch[:1], batch):
            both, args = jax.value_and_grad(loglik), (shape.params, values[0])
            if len(values) > 1:
                both, args = jax.vmap(both), (np.tile(shape.params, (_BATCH, 1)), values)
            args = jax.device_put(args)
            compiled, seconds = timed(lambda f=both, args=args: jax.jit(f).lower(*args).compile())
            calls = functools.partial(compiled, *args), bare_filter(shape, values)
            agree(*(jax.tree.map(np.ravel, call()) for call in calls), rtol=1e-6, atol=1e-6)
            ours, bare = best_times(*calls, seconds=0.2)
            cells.append(f"{ours / bare:.2f} ({1e3 * ours:.3g} ms)")
            compiling.append(seconds)
        table.append([name, *cells, f"{max(compiling):.1f}"])
    return table


def uneven() -> Iterator[Row]:
    import celerite2

    example, noise = examples.ornstein_uhlenbeck, 0.1
    times, p = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.9, 10_000)), example.params
    data = lleest.simulate(example.model, times, p, key=0)
    values = data.values[:, 0]

    def theirs() -> float:
        term = celerite2.terms.RealTerm(a=p["sigma"] ** 2 / (2 * p["rate"]), c=p["rate"])
        process = celerite2.GaussianProcess(term, mean=p["mean"])
        process.compute(times, yerr=noise, check_sorted=False)
        return process.log_likelihood(values)

    jitted = jax.jit(lambda p: lleest.loglik(example.model, data, p))
    calls = {
        "Ornstein-Uhlenbeck, 10,000 uneven rows, value": lambda: lleest.loglik(
            example.model, data, p
        ),
        "the same under `jit`": functools.partial(jitted, jax.device_put(p)),
    }
    for work, ours in calls.items():
        agree(ours(), theirs(), rtol=1e-10)
        yield Row(work, "celerite2", *best_times(ours, theirs))


def first_ring_fit() -> Iterator[Row]:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "values.npy")
        np.save(path, _simulated(problems.SHAPES["ring of 6 states"])[0])
        archive = subprocess.check_output(["git", "archive", _BEFORE, "lleest"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)

        def run(home: str) -> None:
            command = [sys.executable, "-m", "benchmarks.speed.first_ring_fit", path]
            settings = os.environ | {"PYTHONPATH": str(_ROOT)}
            source, loglik = subprocess.check_output(command, cwd=home, env=settings).split()
            assert Path(source.decode()).resolve().is_relative_to(Path(home).resolve())
            found[home] = float(loglik)

        times = best_times(lambda: run(str(_ROOT)), lambda: run(folder), rounds=2)
    agree(*found.values(), rtol=1e-6)
    yield Row(
        "first default fit of the six-state ring, in a new process", f"lleest {_BEFORE}", *times
    )
