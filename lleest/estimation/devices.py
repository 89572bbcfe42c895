"""Spreading a batch over devices and hosts. Lanes never talk to each other."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from lleest.estimation.evaluation import Evaluation, evaluate_chunk
from lleest.estimation.layout import Layout
from lleest.methods.base import Method
from lleest.numerics.compilation import compiled
from lleest.statement.model import Model
from lleest.statement.series import Series


@functools.cache
def local_mesh(count: int) -> Mesh:
    return Mesh(np.array(jax.local_devices()[:count]), ("lanes",))


@compiled
def evaluate_sharded(
    mesh: Mesh,
    model: Model,
    series: Series,
    layout: Layout,
    method: Method,
    theta: Any,
    anchor: Any,
    reverse: bool,
) -> Evaluation:
    """`evaluate_chunk` with an equal share of the lanes on each device.

    Automatic partitioning would turn each step's choice of path into a collective.
    """
    args = model, series, layout, method, theta, anchor, reverse
    axes = None, series.batch_axes(), None, method.batch_axes(), 0, 0, None
    is_none = lambda axis: axis is None  # noqa: E731
    split = jax.tree.map(
        lambda axis, part: jax.tree.map(lambda _: axis == 0, part), axes, args, is_leaf=is_none
    )
    leaves, structure = jax.tree.flatten(args)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if eqx.is_array(leaf)}
    flags = jax.tree.leaves(split)
    specs = {i: PartitionSpec("lanes") if flags[i] else PartitionSpec() for i in arrays}

    def on_device(arrays: dict[int, Any]) -> Evaluation:
        own = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
        return evaluate_chunk(*jax.tree.unflatten(structure, own))

    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(specs,), out_specs=PartitionSpec("lanes"), check_vma=False
    )
    return sharded(arrays)


def over_hosts(count: int, work: Callable[[np.ndarray], Any]) -> Any:
    """Each process does `work` on its share of `count` items; all get the whole result."""
    hosts = jax.process_count()
    if hosts == 1:
        return work(np.arange(count))
    from jax.experimental import multihost_utils

    share = -(-count // hosts)
    mine = np.minimum(jax.process_index() * share + np.arange(share), count - 1)
    gathered = multihost_utils.process_allgather(work(mine), tiled=True)
    return jax.tree.map(lambda leaf: np.array(leaf[:count]), gathered)
