"""Finished blocks of a batch kept in a folder, so that a killed run resumes."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lleest.estimation.objective import Objective
from lleest.estimation.refinement import Plan
from lleest.io.files import write_atomically
from lleest.methods.stepped import SteppedMethod

Arrays = dict[str, np.ndarray]

BLOCK_SERIES = 256
_VERSION = 1


class Checkpoint:
    def __init__(self, folder: Any, objective: Objective, plan: Plan) -> None:
        self._folder = Path(folder)
        manifest, ours = self._folder / "checkpoint.json", _fingerprint(objective, plan)
        self._folder.mkdir(parents=True, exist_ok=True)
        if manifest.exists():
            self._compare(manifest, ours)
        elif any(self._folder.glob("series-*.npz")):
            raise ValueError(f"checkpoint: {folder} holds results but no {manifest.name}")
        else:
            write_atomically({manifest: json.dumps(ours).encode()})

    def _compare(self, manifest: Path, ours: dict[str, Any]) -> None:
        try:
            theirs = json.loads(manifest.read_text())
            different = [key for key in ours if not _same(ours[key], theirs[key])]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"checkpoint: {manifest} is damaged; use a new folder") from None
        if different:
            raise ValueError(
                f"checkpoint: {self._folder} was made from other data or settings "
                f"({different[0]} differs); use a new folder"
            )

    def block(self, problems: np.ndarray, compute: Callable[[], Arrays]) -> Arrays:
        path = self._folder / f"series-{problems[0]}-{problems[-1]}-{len(problems)}.npz"
        try:
            with np.load(io.BytesIO(path.read_bytes())) as file:
                return dict(file)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            arrays = compute()  # absent, or damaged: the archive holds checksums
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        write_atomically({path: buffer.getvalue()})
        return arrays


def _same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, list):
        return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-9, atol=0)
    return bool(ours == theirs)


def _digest(tree: Any) -> str:
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        if array.dtype != object:
            total.update(str(array.shape).encode() + array.tobytes())
    return total.hexdigest()


def _fingerprint(objective: Objective, plan: Plan) -> dict[str, Any]:
    """Functions cannot be compared, so the model and an optax optimizer are known by behaviour."""
    method, parameters = objective.method, objective.parameters
    if isinstance(method, SteppedMethod) and method.automatic:
        method = method.with_steps(method.first_steps)
    lanes = np.linspace(0, len(objective.members) - 1, 8).astype(int)
    theta = np.tile(plan.starts[0], (len(lanes), 1))
    sample = objective.select(lanes).using(method)
    probe = (sample.anchored(theta) if method.adaptive else sample)(theta)
    series = objective.series
    return {
        "the format version": _VERSION,
        "the data": _digest((series, series.interpolated)),
        "params": _digest((parameters.layout.template, parameters.bounds, parameters.names)),
        "method": _digest((repr(objective.method), objective.method)),
        "starts": _digest(plan.starts),
        "max_iterations": plan.optimizer.max_iterations,
        "the kind of optimizer": plan.optimizer.name,
        "optimizer": _updates_of(plan.optimizer.choice),
        "the model": np.nan_to_num(np.append(probe.cost, probe.gradient), posinf=0).tolist(),
    }


def _updates_of(optimizer: Any) -> list[float]:
    if isinstance(optimizer, str):
        return []
    import optax

    def cost(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.cosh(x))

    optimizer, x = optax.with_extra_args_support(optimizer), jnp.array([1.0, -2.0])
    state = optimizer.init(x)
    for _ in range(3):
        value, grad = jax.value_and_grad(cost)(x)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=cost)
        x += update
    return x.tolist()
