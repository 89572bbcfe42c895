"""From a model and its parameters to a `System`, with any mistake in its functions explained."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lleest.compiler.snapshot import while_unchanged
from lleest.compiler.switches import switches_of
from lleest.compiler.traced import Traced, trace
from lleest.statement.checks import user_code
from lleest.statement.model import Inherited, Model, Pinned
from lleest.statement.start import PartlyStationary, takes_inputs, with_stationary_entries
from lleest.statement.system import (
    INPUTS,
    MAX_SMALL_STATES,
    OF_THE_STATE,
    STATE,
    SWITCH_IN_STATE,
    SWITCH_UNFOUND,
    TIME,
    Leaves,
    System,
    arrays_of,
    with_arrays,
)

_MAX_GUESSED_STATES = 64
# Beyond these, XLA's products of matrices beat code on scalars.
_MAX_SCALAR_STATES, _MAX_SCALAR_CHANNELS, _MAX_SCALAR_ENTRIES = 12, 16, 512
_PARTS = "initial_mean", "initial_cov", *OF_THE_STATE, "breaks", "lag", "bioavailability"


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
    code = [
        x
        for x in fields
        if not isinstance(x, PartlyStationary) and (not hasattr(x, "shape") or callable(x))
    ]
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
    hidden_switch = _add_switches(parts, reader, states, interpolated)
    drift, diffusion = (
        parts.get(f"{name} between switches", parts[name]) for name in ("drift", "diffusion")
    )

    def degree(*variables: int) -> float:
        return max(drift.degree(*variables), diffusion.degree(*variables))

    clock = (TIME, INPUTS) if interpolated else (TIME,)
    constant_gains = drift.degree(STATE, INPUTS) <= 1 and not diffusion.degree(STATE, INPUTS)
    in_state = {name: parts[name].degree(STATE) for name in OF_THE_STATE if name in parts}
    linear_in_state = max(degree(STATE), in_state["observe"], in_state.get("jump", 0)) <= 1
    if model.initial_mean is None and (
        parts["observe"].shape[0] != states or in_state["observe"] != 1
    ):
        raise ValueError(
            'initial_mean: wanted values, a function of p, or "stationary". Only a model with a '
            "linear observation for each state can start from its first values"
        )
    if max(model.doses, default=0) >= states:
        raise ValueError(f"doses: got state {max(model.doses)}, wanted one of the {states}, from 0")
    return System(
        params={},
        numbers={},
        parts=parts,
        states=states,
        noises=diffusion.shape[-1],
        channels=parts["observe"].shape[0],
        burn_in=model.burn_in,
        student_t=model.student_t,
        linear=degree(STATE, *clock) <= 1,
        multiplicative=bool(in_state["diffusion"]),
        time_varying=bool(degree(*clock)),
        forced=degree(TIME) == math.inf,
        time_invariant=constant_gains and not degree(*clock),
        linear_in_state=linear_in_state,
        affine=linear_in_state and not in_state["diffusion"] and not in_state["noise_cov"],
        noise_rows=_noise_rows(parts["diffusion"]) if states > MAX_SMALL_STATES else None,
        too_large=_too_large(states, parts, reader.params),
        stationary=(
            reader.stationary("initial_mean", states),
            reader.stationary("initial_cov", states),
        ),
        conditioned=model.initial_mean is None,
        dosed=model.doses,
        totals=_totals(parts, reader, states) if model.doses else (),
        hidden_switch=hidden_switch,
        base=base,
    )


def _add_switches(
    parts: dict[str, Traced], reader: "_Reader", states: int, inputs_move: bool
) -> int:
    """Adds the parts that land on switches, and says if any other is left."""
    ranks, hidden = 0, [0]
    for name in ("drift", "diffusion"):
        stand_ins = variables(states, reader.model.inputs)
        found = switches_of(parts[name], reader.settings, stand_ins, inputs_move, ranks)
        if found.find is not None and found.between is not None:
            parts |= {f"switches of {name}": found.find, f"{name} between switches": found.between}
        unfound = found.unfound and reader.model.breaks is None
        ranks, hidden = (
            found.ranks,
            [*hidden, SWITCH_IN_STATE * found.in_state, SWITCH_UNFOUND * unfound],
        )
    return max(hidden)


def _totals(parts: dict[str, Traced], reader: "_Reader", states: int) -> tuple[int, ...]:
    """The states on which neither drift nor diffusion depends."""

    def slopes(settings: Any, t: Array, x: Array, u: Any) -> Array:
        def both(x: Array) -> Array:
            return jnp.append(*(parts[name](settings, t, x, u) for name in ("drift", "diffusion")))

        return jax.jacfwd(both)(x)

    read = trace(
        slopes, reader.settings, *variables(states, reader.model.inputs)
    ).constant_entries()
    return tuple(np.flatnonzero((read == 0).all(0)).tolist())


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
        self.model, self.params, self.settings = model, params, (arrays_of(params), numbers)
        self._traced: dict[tuple[str, int], Traced] = {}
        self._stationary: dict[str, tuple[int, ...]] = {}

    def states_a(self, name: str) -> bool:
        """Whether the model gives this part as numbers or as a function."""
        given = getattr(self.model, name)
        return not isinstance(given, str | Inherited) and (
            given is not None or name in ("diffusion", "observe")
        )

    def stationary(self, name: str, states: int) -> tuple[int, ...]:
        everywhere = isinstance(getattr(self.model, name), str)
        return tuple(range(states)) if everywhere else self._stationary.get(name, ())

    def part(self, name: str, states: int = 0) -> Traced:
        """A function of (t, x, u), or else of u alone."""
        states *= name in OF_THE_STATE
        if (name, states) not in self._traced:
            arguments = variables(states, self.model.inputs)[0 if states else INPUTS :]
            call = lambda *args: self._call(name, *args)  # noqa: E731
            try:
                self._traced[name, states] = trace(call, self.settings, *arguments)
            except IndexError as error:
                shapes = jax.tree.map(np.shape, with_arrays(self.params, {}))
                sizes = f"the model has {states} state(s), and " * bool(states)
                raise ValueError(f"{name}: {error}; {sizes}p has the shape {shapes}") from None
        return self._traced[name, states]

    def _call(self, name: str, settings: tuple[Leaves, Leaves], *args: Any) -> Array:
        model = self.model
        signature = "(t, x, p, u)" if model.inputs else "(t, x, p)"
        names = list(self.params) if isinstance(self.params, dict) else "not a dict"
        known = f"the parameters are {names}"
        known += f" and the inputs are {list(model.inputs)}" if model.inputs else ""
        p, given = with_arrays(self.params, settings[0]), with_arrays(model, settings[1])
        with user_code(name, signature if name in OF_THE_STATE else "(p)", known):
            raw = _raw(given, name, p, *args)
            if name.startswith("initial"):
                raw = self._without_stationary(name, with_stationary_entries(name, raw))
            value = jnp.asarray(raw, dtype=float)
        return jnp.atleast_1d(value) if name in OF_THE_STATE and name != "noise_cov" else value

    def _without_stationary(self, name: str, given: Any) -> Any:
        if not isinstance(given, PartlyStationary):
            return given
        self._stationary[name] = given.places
        guesses = np.isin(np.arange(len(given.values)), given.places) & (name == "initial_mean")
        return given.values + guesses


def _raw(model: Model, name: str, p: PyTree, *args: Any) -> Any:
    given = getattr(model, name)
    if given is None:
        return args[STATE] if name == "observe" else jnp.zeros((len(args[STATE]), 0))
    if name in ("lag", "bioavailability"):
        return [jnp.reshape(_of_parameters(entry, p, *args), ()) for entry in given]
    if name not in OF_THE_STATE or not callable(given):
        return _of_parameters(given, p, args[-1])
    t, x, u = args
    return given(t, x, p, u) if model.inputs else given(t, x, p)


def _of_parameters(given: Any, p: PyTree, u: Any) -> Any:
    if not callable(given):
        return given
    return given(p, u) if u and takes_inputs(given) else given(p)


def _count_states(reader: _Reader, channels: int | None) -> int:
    model = reader.model
    if reader.states_a("initial_mean") and (shape := reader.part("initial_mean").shape):
        return shape[0]
    if model.states is not None:
        return len(model.states)
    if reader.states_a("initial_cov") and (shape := reader.part("initial_cov").shape):
        return shape[0]
    if (model.observe is None or model.initial_mean is None) and channels is not None:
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
        if reader.states_a(name):
            parts[name] = reader.part(name, d)
            if not fits(parts[name].shape):
                raise ValueError(f"{name}: got shape {parts[name].shape}, wanted {wanted}")

    require("initial_mean", lambda s: s in ((), (d,)), f"({d},)")
    require("drift", lambda s: s == (d,), f"({d},), the shape of the state")
    require("diffusion", lambda s: len(s) <= 2 and s[0] == d, f"({d}, m), or ({d},) if diagonal")
    require("initial_cov", lambda s: s in ((), (d,), (d, d)), f"(), ({d},) or ({d}, {d})")
    require("jump", lambda s: s == (d,), f"({d},), the shape of the state")
    require("breaks", lambda s: len(s) <= 1 and 0 not in s, "one time or a list of them")
    for name in ("lag", "bioavailability"):
        require(name, lambda s: s == (len(model.doses),), "one number for each dosed state")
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
    reached = np.eye(states) if len(diffusion.shape) == 1 else diffusion.constant_entries() != 0
    rows = [tuple(np.flatnonzero(x).tolist()) for x in reached.T]
    return tuple(rows) if rows and 0 < max(map(len, rows)) < states else None
