"""From a model and its parameters to a `System`, with any mistake in its functions explained."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lleest.numerics.dependence import degree
from lleest.numerics.domains import has_roots
from lleest.numerics.precision import with_own_constants
from lleest.numerics.scalarize import scalarize
from lleest.numerics.unrolled import Unrolled, is_zero
from lleest.statement.checks import user_code
from lleest.statement.model import Inherited, Model
from lleest.statement.system import Explicit, Inputs, Scalar, System

_MAX_GUESSED_STATES = 64


def bind(model: Model, params: PyTree, channels: int | None, interpolated: bool) -> System:
    """Trace `model` at plain `params`, raising ValueError for any mistake in its functions.

    `channels` is that of the data, if there are any; `interpolated` says if inputs move in a gap.
    """
    caller = _Caller(model, params)
    base = None
    if isinstance(model.initial_mean, Inherited):
        base = bind(model.initial_mean.base, params, channels, interpolated)
        base = dataclasses.replace(base, params=None)
    states = _count_states(caller, channels) if base is None else base.states + base.channels
    t, x, u = caller.arguments(states)
    shapes = _checked_shapes(caller, states, channels)
    parts = {
        name: caller.explicit(name, *(() if name.startswith("initial") else (t, x, u)))
        for name in shapes
    }
    noises, channels = shapes["diffusion"][-1], shapes["observe"][0]
    system = System(
        params, parts, states, noises, channels, model.burn_in, model.student_t, base=base
    )

    def fields(t: Scalar, x: Array, u: Inputs) -> tuple[Array, Array]:
        return system.drift(t, x, u), system.diffusion(t, x, u)

    clock = (0, 2) if interpolated else (0,)
    time_varying = bool(degree(fields, (t, x, u), clock))
    constant_noise = not degree(system.diffusion, (t, x, u), (0, 1, 2))
    constant_gain = degree(system.drift, (t, x, u), (1, 2)) <= 1
    parts_in_state = system.drift, system.observe, system.diffusion, system.noise_cov
    in_state = [degree(part, (t, x, u), (1,)) for part in parts_in_state]
    return dataclasses.replace(
        system,
        time_invariant=constant_gain and constant_noise and not time_varying,
        linear=degree(fields, (t, x, u), (1, *clock)) <= 1,
        multiplicative=bool(in_state[2]),
        linear_in_state=max(in_state[:3]) <= 1,
        affine=max(in_state[:2]) <= 1 and not any(in_state[2:]),
        rooted=has_roots(fields, t, x, u),
        time_varying=time_varying,
        noise_rows=None if system.unrolled else _noise_rows(system, t, x, u),
    )


class _Caller:
    """Calls the user's functions in one uniform way, and explains what goes wrong."""

    def __init__(self, model: Model, params: PyTree) -> None:
        self.model = model
        self.arrays, self.static = eqx.partition(params, eqx.is_array)

    def arguments(self, states: int) -> tuple[Scalar, Array, Inputs]:
        zero = jnp.zeros(())
        return zero, jnp.zeros(states), dict.fromkeys(self.model.inputs, zero)

    def raw(self, name: str, arrays: PyTree, *args: Any) -> Any:
        given = getattr(self.model, name)
        if not callable(given):
            if given is not None:
                return given
            return args[1] if name == "observe" else jnp.zeros((len(args[1]), 0))
        p = eqx.combine(arrays, self.static)
        if not args:
            return given(p)
        t, x, u = args
        return given(t, x, p, u) if self.model.inputs else given(t, x, p)

    def call(self, name: str, arrays: PyTree, *args: Any) -> Array:
        signature = "(t, x, p, u)" if self.model.inputs else "(t, x, p)"
        names = list(self.arrays) if isinstance(self.arrays, dict) else "not a dict"
        known = f"the parameters are {names}"
        known += f" and the inputs are {list(self.model.inputs)}" if self.model.inputs else ""
        with user_code(name, "(p)" if name.startswith("initial") else signature, known):
            value = jnp.asarray(self.raw(name, arrays, *args), dtype=float)
        return jnp.atleast_1d(value) if name in ("drift", "diffusion", "observe") else value

    def shape(self, name: str, *args: Any) -> tuple[int, ...]:
        return jax.eval_shape(lambda *traced: self.call(name, *traced), self.arrays, *args).shape

    def check_indices(self, name: str, states: int) -> None:
        """JAX clamps an index past the end in silence; NumPy does not."""
        t, _, u = self.arguments(states)

        def probe(arrays: PyTree, t: Scalar, u: Inputs) -> None:
            # Other errors come from the NumPy state, which the function need not accept.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                try:
                    self.raw(name, arrays, t, np.ones(states), u)
                except IndexError as error:
                    found.append(error)

        found: list[IndexError] = []
        jax.eval_shape(probe, self.arrays, t, u)
        if found and "out of bounds" in str(found[0]):
            raise ValueError(f"{name}: {found[0]}; the model has {states} state(s)")

    def explicit(self, name: str, *args: Any) -> Explicit:
        function = with_own_constants(partial(self.call, name), self.arrays, *args)
        converted = jax.closure_convert(function, self.arrays, *args)
        return Explicit(*converted)


def _count_states(caller: _Caller, channels: int | None) -> int:
    model = caller.model
    stationary = isinstance(model.initial_mean, str)
    if not stationary and (shape := caller.shape("initial_mean")):
        return shape[0]
    if model.states is not None:
        return len(model.states)
    if not isinstance(model.initial_cov, str) and (shape := caller.shape("initial_cov")):
        return shape[0]
    if model.observe is None and channels is not None:
        return channels
    # Nothing states the size, so take the smallest that the functions accept.
    errors = []
    for states in range(1, _MAX_GUESSED_STATES + 1):
        try:
            _checked_shapes(caller, states, channels)
        except ValueError as error:
            errors.append(error)
        else:
            return states
    reasons = "; ".join(dict.fromkeys(str(error) for error in errors[:3]))
    raise ValueError(f"states: name them, since no number of states fits the model ({reasons})")


def _checked_shapes(caller: _Caller, d: int, channels: int | None) -> dict[str, tuple[int, ...]]:
    model, args = caller.model, caller.arguments(d)
    shapes = {}

    def require(name: str, fits: Callable[[tuple[int, ...]], bool], wanted: str) -> None:
        if isinstance(getattr(model, name), str | Inherited):
            return
        if name.startswith("initial"):
            shapes[name] = caller.shape(name)
        else:
            shapes[name] = caller.shape(name, *args)
            caller.check_indices(name, d)
        if not fits(shapes[name]):
            raise ValueError(f"{name}: got shape {shapes[name]}, wanted {wanted}")

    require("initial_mean", lambda s: s in ((), (d,)), f"({d},)")
    require("drift", lambda s: s == (d,), f"({d},), the shape of the state")
    require("diffusion", lambda s: len(s) <= 2 and s[0] == d, f"({d}, m), or ({d},) if diagonal")
    require("initial_cov", lambda s: s in ((), (d,), (d, d)), f"(), ({d},) or ({d}, {d})")
    require("observe", lambda s: len(s) == 1 and s[0] > 0, "(r,)")
    (r,) = shapes["observe"]
    if channels is not None and channels != r:
        source = "observe returns" if model.observe is not None else "observe is omitted, so"
        raise ValueError(f"values: got {channels} channel(s), wanted {r} ({source} shape ({r},))")
    require("noise_cov", lambda s: s in ((), (r,), (r, r)), f"(), ({r},) or ({r}, {r})")
    for argument, names, count in (("states", model.states, d), ("outputs", model.outputs, r)):
        if names is not None and len(names) != count:
            raise ValueError(f"{argument}: got {len(names)} name(s), wanted {count}")
    return shapes


def _noise_rows(system: System, *args: Any) -> tuple[tuple[int, ...], ...] | None:
    rows = []

    def read_zeros(t: Scalar, x: Array, u: Inputs) -> None:
        matrix = scalarize(lambda x: system.diffusion(t, x, u), Unrolled(x))
        for column in () if matrix is None else matrix.entries.T:
            rows.append(tuple(i for i, entry in enumerate(column) if not is_zero(entry)))

    jax.eval_shape(read_zeros, *args)
    return tuple(rows) if rows and 0 < max(map(len, rows)) < system.states else None
