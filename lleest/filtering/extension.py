"""Data with rows added at times that were not observed."""

from typing import Any

import numpy as np
from jaxtyping import Float

from lleest.statement.data import Data
from lleest.statement.series import typical_gap


def check_shared_times(data: Data) -> None:
    if data.times.ndim == 2:
        raise ValueError("times: each series of this batch has its own; pass one, as data[i]")


def with_rows(
    data: Data, times: Float[np.ndarray, " K"], inputs: dict[str, Any]
) -> tuple[Data, Any]:
    """`data` on the union of its times and `times`, and where `times` are in it.

    `inputs` holds the inputs at `times`; the others follow the data's hold.
    """
    merged = np.union1d(data.times, times)
    old, new = np.searchsorted(merged, data.times), np.searchsorted(merged, times)
    values = np.full((*data.values.shape[:-2], len(merged), data.values.shape[-1]), np.nan)
    values[..., old, :] = data.values
    before = np.searchsorted(data.times, merged, side="right") - 1
    after = np.minimum(before + 1, len(data.times) - 1)
    span = np.where(after > before, data.times[after] - data.times[before], np.inf)
    share = (merged - data.times[before]) / span * (data.hold == "linear")
    columns = {}
    for name, column in data.inputs.items():
        filled = column[..., before] + share * (column[..., after] - column[..., before])
        if name in inputs:
            filled = np.array(np.broadcast_to(filled, values.shape[:-1]))
            filled[..., new] = inputs[name]
        columns[name] = filled
    return Data(merged, values, columns, data.hold), new


def own_typical_gap(data: Data) -> Any:
    """That of the data alone, so that added rows do not change the steps in the other gaps."""
    if len(data.times) < 2:
        return None
    return typical_gap(np.diff(data.times))
