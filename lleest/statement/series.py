"""Data laid out for a scan: gaps precomputed, and series of different lengths padded."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from lleest.numerics.precision import AnyArray, has_tracer
from lleest.statement.data import Data, count_series
from lleest.statement.model import Model, check_model
from lleest.statement.parameters import (
    for_series_count,
    of_one_series,
    per_series_flags,
    plain_values,
)


# Not an equinox module, whose methods are slow to call: a search slices one for every chunk.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """One series or a batch. In a batch, a field without the leading axis is shared.

    Attributes:
        gaps: the time since the row before; 0 for the first row and for padding. Taken in float64
            where possible, so that float32 does not lose the gaps between large times.
        present: false for padding.
        own: the values of per-series parameters, flattened, by their place among the leaves.
        typical_gap: if given, it replaces the one found from `gaps`.
        even: all gaps are known to be equal.
        prior_share: the share of the initial covariance that is of ordinary size: 1 unless it is
            known to be vague, and None if it cannot be.
    """

    times: Float[AnyArray, "*n M"]
    gaps: Float[AnyArray, "*n M"]
    present: Bool[AnyArray, "*n M"]
    values: Float[AnyArray, "*n M r"]
    inputs: dict[str, Float[AnyArray, "*n M"]]
    interpolated: bool = dataclasses.field(metadata={"static": True})
    own: dict[int, Float[AnyArray, "*n size"]] = dataclasses.field(default_factory=dict)
    typical_gap: Float[Array, ""] | None = None
    even: bool = dataclasses.field(default=False, metadata={"static": True})
    prior_share: float | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def is_batch(self) -> bool:
        return self.values.ndim == 3

    @property
    def count(self) -> int:
        return len(self.values) if self.is_batch else 1

    @property
    def channels(self) -> int:
        return self.values.shape[-1]

    def batch_axes(self) -> "Series":
        """The `in_axes` that map over the batch."""
        return jax.tree.map(lambda leaf: 0 if self._is_batched(leaf) else None, self)

    def take(self, index: Any) -> "Series":
        return jax.tree.map(lambda leaf: leaf[index] if self._is_batched(leaf) else leaf, self)

    def noting_even_gaps(self) -> "Series":
        """Only a long series repays the separate compilation."""
        gaps = np.asarray(self.gaps)[..., 1:]
        even = gaps.shape[-1] >= 500 and bool(np.ptp(gaps) <= 1e-9 * gaps.min())
        return dataclasses.replace(self, even=even)

    def with_rounded_length(self) -> "Series":
        """Padded by up to a quarter, so that series of similar lengths share compiled code."""
        rows = self.values.shape[-2]
        unit = max(16, 1 << max(rows.bit_length() - 3, 0))
        return _padded(self, -(-rows // unit) * unit, np)

    def as_batch(self) -> "Series":
        return self if self.is_batch else dataclasses.replace(self, values=self.values[None])

    def _is_batched(self, leaf: Any) -> bool:
        return leaf.ndim == (3 if leaf is self.values else 2)


def to_series(model: Model, data: Data | Sequence[Data]) -> Series:
    check_model(model)
    series = _stacked(model, data)
    return dataclasses.replace(series, prior_share=_prior_share(model, series))


def _prior_share(model: Model, series: Series) -> float | None:
    """A power of 1e-4 that brings the initial variances down to the noise, if they dwarf it."""
    prior, noise = (
        x if isinstance(x, np.ndarray) else None for x in (model.initial_cov, model.noise_cov)
    )
    if isinstance(model.initial_cov, str) or (prior is not None and not prior.any()):
        return None
    if prior is None:
        return 1.0
    small = np.zeros(0) if noise is None else noise.diagonal() if noise.ndim == 2 else noise
    if not small.any() and not has_tracer(series.values):  # guess it from the first changes
        first = np.asarray(series.values).reshape(-1, series.channels)[:100]
        changes = np.concatenate([np.diff(column[~np.isnan(column)]) for column in first.T])
        small = 1e-3 * np.median(changes**2, keepdims=True) if changes.size else small
    digits = np.log10(prior.max()) - np.log10(small[small > 0].min() if small.any() else 1e-3)
    return 10.0 ** (-4 * int(digits // 4)) if digits >= 8 else 1.0


def _stacked(model: Model, data: Data | Sequence[Data]) -> Series:
    if isinstance(data, Data):
        return _from_data(model, data)
    members = [_from_data(model, data[i]) for i in range(count_series(data))]
    for i, member in enumerate(members):
        if member.is_batch:
            raise ValueError(f"data[{i}]: got a batch, wanted one series in each entry of a list")
        if (member.channels, member.interpolated) != (members[0].channels, members[0].interpolated):
            raise ValueError(f"data[{i}]: wanted the channels and the hold of data[0]")
    rows = max(len(member.times) for member in members)
    xp: Any = jnp if has_tracer(members) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *(_padded(m, rows, xp) for m in members))


def with_own_values(series: Series, values: PyTree, flags: Sequence[bool]) -> Series:
    """`series` carrying the flagged leaves of `values`, whose first axis runs over its batch."""
    batch = series.values.shape[:-2]
    leaves = enumerate(jax.tree.leaves(values))
    return dataclasses.replace(
        series, own={i: x.reshape(*batch, -1) for i, x in leaves if flags[i]}
    )


def distributed(series: Series, params: PyTree) -> tuple[Series, PyTree]:
    """The series with their own parameters, and plain values shaped as one series sees them."""
    tree = for_series_count(params, series.count)
    values, flags = plain_values(tree), per_series_flags(tree)
    return with_own_values(series, values, flags), of_one_series(values, flags)


def _from_data(model: Model, data: Data) -> Series:
    missing = [name for name in model.inputs if name not in data.inputs]
    if missing:
        raise ValueError(f"inputs: got {list(data.inputs)}, but the model also needs {missing}")
    xp: Any = jnp if has_tracer(data.times) else np
    times = xp.asarray(data.times, dtype=float)
    return Series(
        times=times,
        gaps=xp.diff(times, prepend=times[..., :1]),
        present=np.ones(times.shape, bool),
        values=data.values,
        inputs={name: data.inputs[name] for name in model.inputs},
        interpolated=data.hold == "linear" and bool(model.inputs),
    )


def _padded(series: Series, rows: int, xp: Any) -> Series:
    extra = (0, rows - series.times.shape[-1])

    def pad(column: Any, xp: Any = xp, mode: str = "constant") -> Any:
        return xp.pad(column, [(0, 0)] * (column.ndim - 1) + [extra], mode=mode)

    widths = [(0, 0)] * series.is_batch + [extra, (0, 0)]
    return dataclasses.replace(
        series,
        times=pad(series.times, mode="edge"),
        gaps=pad(series.gaps),
        present=pad(series.present, np),
        values=xp.pad(series.values, widths, constant_values=np.nan),
        inputs={name: pad(u, mode="edge") for name, u in series.inputs.items()},
    )
