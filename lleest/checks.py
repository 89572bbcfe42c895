"""Validation shared by the things a user states."""

import numbers
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lleest.numerics.precision import has_tracer


def real_array(name: str, value: Any) -> Any:
    """A float64 copy of `value` in NumPy, or a JAX array if it is traced."""
    if has_tracer(value):
        return jnp.asarray(value, dtype=float)
    if value is None:
        raise ValueError(f"{name}: got None, wanted numbers")
    try:
        if hasattr(value, "to_numpy"):  # pandas, whose nullable types hold NA
            raw = value.to_numpy()
            if raw.dtype == object:
                raw = np.where(value.isna().to_numpy(), np.nan, raw)
        else:
            raw = np.asarray(value)
        if raw.dtype.kind in "mM":
            raise TypeError("give dates and durations as numbers, in a unit of your choice")
        if raw.dtype.kind == "c":
            raise TypeError("complex numbers are not supported")
        array = raw.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name}: wanted an array of real numbers, got {type(value).__name__} ({error})"
        ) from None
    if np.ma.is_masked(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name}: got {value!r}, wanted a whole number of at least {least}")
    return int(value)


def positive_number(name: str, value: Any, or_zero: bool = False) -> float:
    if or_zero and isinstance(value, numbers.Real) and value == 0:
        return 0.0
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name}: got {value!r}, wanted a positive number")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        raise ValueError(f"{name}: got {value!r}, wanted {' or '.join(map(repr, choices))}")


def random_key(key: Any) -> Any:
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    dtype, shape = getattr(key, "dtype", object), np.shape(key)
    if dtype is not object and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if shape == () and jnp.issubdtype(dtype, jnp.integer):
        return jax.random.key(key)
    if shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key: got {key!r}, wanted an integer or one JAX key")


def first_position(mask: np.ndarray, axes: tuple[str, ...]) -> str:
    """Where `mask` is first true, as in 'series 2, row 5'. `axes` are aligned to its end."""
    index = np.argwhere(mask)[0]
    return ", ".join(f"{axis} {i}" for axis, i in zip(axes[-len(index) :], index, strict=True))


def normal_quantile(level: Any) -> float:
    """How many standard deviations each way hold the probability `level`."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level: got {level!r}, wanted a probability such as 0.95")
    return statistics.NormalDist().inv_cdf((1 + float(level)) / 2)
