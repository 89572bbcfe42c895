"""From a model and its parameters to a `System`, with any mistake in its functions explained."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lleest.compiler.snapshot import while_unchanged
from lleest.compiler.traced import Traced, trace
from lleest.statement.checks import user_code
from lleest.statement.model import Inherited, Model, Pinned
from lleest.statement.system import MAX_SMALL_STATES, Leaves, System, arrays_of, with_arrays

_MAX_GUESSED_STATES = 64
# Beyond these, XLA's products of matrices beat code on scalars.
_MAX_SCALAR_STATES, _MAX_SCALAR_CHANNELS, _MAX_SCALAR_ENTRIES = 12, 16, 512
_PARTS = "initial_mean", "drift", "diffusion", "initial_cov", "observe", "noise_cov"
_TIME, _STATE, _INPUTS = range(3)


def bind(model: Model, params: PyTree, channels: int | None, interpolated: bool) -> System:
    """Trace `model` at plain `params`, raising ValueError for any mistake in its functions.

    `channels` is that of the data, if there are any; `interpolated` says if inputs move in a gap.
    The trace is made again whenever something that the functions read has changed.
    """
    if isinstance(model, Pinned):
        return model.system.holding(arrays_of(params), model.system.numbers)
    # Zeros are compiled in, so that an ODE from a known state carries no covariance.
    numbers = {i: x for i, x in arrays_of(model).items() if not _is_zero(x)}
    fields = [getattr(model, name) for name in _PARTS]
    code = [x for x in fields if not hasattr(x, "shape") or callable(x)]
    key = signature(model), tuple(numbers), channels, interpolated
    system = for_params(
        params, code, key, lambda: _bound(_Reader(model, params, numbers), channels, interpolated)
    )
    return system.holding(arrays_of(params), numbers)


def _is_zero(array: Any) -> bool:
    return isinstance(array, np.ndarray) and not np.count_nonzero(array)


def signature(tree: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves)


def for_params(
    params: PyTree, functions: Sequence[Any], key: Hashable, make: Callable[[], Any]
) -> Any:
    """`make()`, remembered while the functions, and all of `params` but its numbers, stay as is."""
    others = [leaf for leaf in jax.tree.leaves(params) if not hasattr(leaf, "shape")]
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    return while_unchanged([*functions, *others], (key, signature(params), x64), make)


def variables(states: int, inputs: Any) -> tuple[Any, ...]:
    """Stand-ins for (t, x, u)."""
    return np.zeros(()), np.zeros(states), dict.fromkeys(inputs, np.zeros(()))


def _bound(reader: "_Reader", channels: int | None, interpolated: bool) -> System:
    model, base = reader.model, None
    if isinstance(model.initial_mean, Inherited):
        base = bind(model.initial_mean.base, reader.params, channels, interpolated)
        base = base.holding({}, base.numbers)
    states = _count_states(reader, channels) if base is None else base.states + base.channels
    parts = _checked_parts(reader, states, channels)
    drift, diffusion = parts["drift"], parts["diffusion"]

    def degree(*variables: int) -> float:
        return max(drift.degree(*variables), diffusion.degree(*variables))

    clock = (_TIME, _INPUTS) if interpolated else (_TIME,)
    constant_gains = drift.degree(_STATE, _INPUTS) <= 1 and not diffusion.degree(_STATE, _INPUTS)
    in_state = {name: part.degree(_STATE) for name, part in parts.items()}
    linear_in_state = max(degree(_STATE), in_state["observe"]) <= 1
    return System(
        params={},
        numbers={},
        parts=parts,
        states=states,
        noises=diffusion.shape[-1],
        channels=parts["observe"].shape[0],
        burn_in=model.burn_in,
        student_t=model.student_t,
        linear=degree(_STATE, *clock) <= 1,
        multiplicative=bool(in_state["diffusion"]),
        time_varying=bool(degree(*clock)),
        time_invariant=constant_gains and not degree(*clock),
        linear_in_state=linear_in_state,
        affine=linear_in_state and not in_state["diffusion"] and not in_state["noise_cov"],
        noise_rows=_noise_rows(diffusion) if states > MAX_SMALL_STATES else None,
        too_large=_too_large(states, parts, reader.params),
        base=base,
    )


def _too_large(states: int, parts: dict[str, Traced], params: PyTree) -> str | None:
    if states > _MAX_SCALAR_STATES or parts["observe"].shape[0] > _MAX_SCALAR_CHANNELS:
        limits = f"{_MAX_SCALAR_STATES} states or {_MAX_SCALAR_CHANNELS} channels"
        return f"the model has more than {limits}"
    if sum(x.size for x in arrays_of(params).values()) > _MAX_SCALAR_ENTRIES:
        return f"the model has more than {_MAX_SCALAR_ENTRIES} parameters"
    if max(part.largest_factor for part in parts.values()) > _MAX_SCALAR_ENTRIES:
        return f"the model multiplies a matrix of more than {_MAX_SCALAR_ENTRIES} entries"
    return None


class _Reader:
    """Calls the user's functions in one uniform way, and explains what goes wrong."""

    def __init__(self, model: Model, params: PyTree, numbers: Leaves) -> None:
        self.model, self.params, self._numbers = model, params, numbers
        self._traced: dict[tuple[str, int], Traced] = {}

    def part(self, name: str, states: int = 0) -> Traced:
        states *= not name.startswith("initial")
        if (name, states) not in self._traced:
            arguments = variables(states, self.model.inputs) if states else ()
            settings = arrays_of(self.params), self._numbers
            call = lambda *args: self._call(name, *args)  # noqa: E731
            try:
                self._traced[name, states] = trace(call, settings, *arguments)
            except IndexError as error:
                shapes = jax.tree.map(np.shape, with_arrays(self.params, {}))
                sizes = f"the model has {states} state(s), and " * bool(states)
                raise ValueError(f"{name}: {error}; {sizes}p has the shape {shapes}") from None
        return self._traced[name, states]

    def _call(self, name: str, settings: tuple[Leaves, Leaves], *args: Any) -> Array:
        model = self.model
        signature = "(p)" if not args else "(t, x, p, u)" if model.inputs else "(t, x, p)"
        names = list(self.params) if isinstance(self.params, dict) else "not a dict"
        known = f"the parameters are {names}"
        known += f" and the inputs are {list(model.inputs)}" if model.inputs else ""
        p, given = with_arrays(self.params, settings[0]), with_arrays(model, settings[1])
        with user_code(name, signature, known):
            value = jnp.asarray(_raw(given, name, p, *args), dtype=float)
        return jnp.atleast_1d(value) if name in ("drift", "diffusion", "observe") else value


def _raw(model: Model, name: str, p: PyTree, *args: Any) -> Any:
    given = getattr(model, name)
    if given is None:
        return args[_STATE] if name == "observe" else jnp.zeros((len(args[_STATE]), 0))
    if not callable(given):
        return given
    if not args:
        return given(p)
    t, x, u = args
    return given(t, x, p, u) if model.inputs else given(t, x, p)


def _count_states(reader: _Reader, channels: int | None) -> int:
    model = reader.model
    if not isinstance(model.initial_mean, str) and (shape := reader.part("initial_mean").shape):
        return shape[0]
    if model.states is not None:
        return len(model.states)
    if not isinstance(model.initial_cov, str) and (shape := reader.part("initial_cov").shape):
        return shape[0]
    if model.observe is None and channels is not None:
        return channels
    # Nothing states the size, so take the smallest that the functions accept.
    errors = []
    for states in range(1, _MAX_GUESSED_STATES + 1):
        try:
            _checked_parts(reader, states, channels)
        except ValueError as error:
            errors.append(error)
        else:
            return states
    reasons = "; ".join(dict.fromkeys(str(error) for error in errors[:3]))
    raise ValueError(f"states: name them, since no number of states fits the model ({reasons})")


def _checked_parts(reader: _Reader, d: int, channels: int | None) -> dict[str, Traced]:
    model, parts = reader.model, {}

    def require(name: str, fits: Callable[[tuple[int, ...]], bool], wanted: str) -> None:
        if not isinstance(getattr(model, name), str | Inherited):
            parts[name] = reader.part(name, d)
            if not fits(parts[name].shape):
                raise ValueError(f"{name}: got shape {parts[name].shape}, wanted {wanted}")

    require("initial_mean", lambda s: s in ((), (d,)), f"({d},)")
    require("drift", lambda s: s == (d,), f"({d},), the shape of the state")
    require("diffusion", lambda s: len(s) <= 2 and s[0] == d, f"({d}, m), or ({d},) if diagonal")
    require("initial_cov", lambda s: s in ((), (d,), (d, d)), f"(), ({d},) or ({d}, {d})")
    require("observe", lambda s: len(s) == 1 and s[0] > 0, "(r,)")
    (r,) = parts["observe"].shape
    if channels is not None and channels != r:
        source = "observe returns" if model.observe is not None else "observe is omitted, so"
        raise ValueError(f"values: got {channels} channel(s), wanted {r} ({source} shape ({r},))")
    require("noise_cov", lambda s: s in ((), (r,), (r, r)), f"(), ({r},) or ({r}, {r})")
    for argument, names, count in (("states", model.states, d), ("outputs", model.outputs, r)):
        if names is not None and len(names) != count:
            raise ValueError(f"{argument}: got {len(names)} name(s), wanted {count}")
    return parts


def _noise_rows(diffusion: Traced) -> tuple[tuple[int, ...], ...] | None:
    states = diffusion.shape[0]
    reached = np.eye(states) if len(diffusion.shape) == 1 else diffusion.nonzero_entries()
    rows = [] if reached is None else [tuple(np.flatnonzero(x).tolist()) for x in reached.T]
    return tuple(rows) if rows and 0 < max(map(len, rows)) < states else None
