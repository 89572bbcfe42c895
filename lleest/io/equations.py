"""A `Model` built from equations."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lleest.compiler.snapshot import Immutable
from lleest.io.expressions import ZERO, Node, parse, suggestion, value_of
from lleest.io.statements import MAX_CHARACTERS, Statements, at, is_differential, parse_statements
from lleest.statement.model import STATIONARY, Model


class Source(NamedTuple):
    """A model as plain data, with how a model file says that its table is to be read."""

    equations: str
    initial: Any
    parameters: list[str] | None = None
    inputs: list[str] | None = None
    burn_in: int = 0
    student_t: float | None = None
    reading: dict[str, Any] | None = None


@dataclasses.dataclass(frozen=True)
class _Formula(Immutable):
    """A model function. Equal equations give equal formulas, which share compiled code."""

    entries: tuple[Node, ...]
    shape: tuple[int, ...]
    helpers: tuple[tuple[str, Node], ...]
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    source: Source = dataclasses.field(compare=False, repr=False)

    def __repr__(self) -> str:
        return "<equations>"

    def __call__(self, *args: Any) -> Array:
        absent: tuple[Any, ...] = (None, None) if len(args) == 1 else ()
        t, x, p, *inputs = absent + args
        values: dict[str, Any] = {"pi": np.float64(np.pi), "t": t} | {
            name: p[name] for name in self.parameters
        }
        values |= {} if x is None else {name: x[i] for i, name in enumerate(self.states)}
        values |= inputs[0] if inputs else {}
        values = {k: np.float64(v) if isinstance(v, int | float) else v for k, v in values.items()}
        with np.errstate(all="ignore"):
            for name, node in self.helpers:
                values[name] = value_of(node, values)
            stated = {
                i: value_of(node, values) for i, node in enumerate(self.entries) if node != ZERO
            }
        if len(stated) == len(self.entries):
            return jnp.array(list(stated.values()), float).reshape(self.shape)
        result = jnp.zeros(len(self.entries))
        if stated:
            result = result.at[np.array(list(stated))].set(jnp.array(list(stated.values()), float))
        return result.reshape(self.shape)


def stated_source(model: Model | None) -> Source | None:
    return model.drift.source if model is not None and isinstance(model.drift, _Formula) else None


def source_of(model: Model | None) -> Source | None:
    """The source of a model that it describes in full, and not of one that was changed since."""
    source = stated_source(model)
    return source if source and eqx.tree_equal(build_model(source), model) else None


def build_model(source: Source, first_line: int = 1) -> Model:
    if not isinstance(source.equations, str):
        raise ValueError(f"equations: got {type(source.equations).__name__}, wanted text")
    hints = source.initial if isinstance(source.initial, Mapping) else ()
    statements = parse_statements(source.equations, hints, first_line)
    states = tuple(statements.states)
    initial = _initial_state(source.initial, states)
    parameters = _checked_parameters(source, statements, initial)

    def formula(entries: list[Node], *shape: int, only_parameters: bool = False) -> _Formula:
        needed = statements.names_behind(entries)
        moving = needed & {"t", *states, *(source.inputs or ())} - parameters
        if only_parameters and moving:
            raise ValueError(f"initial: it uses {min(moving)}, but may use only parameters")
        if stray := [n for n in needed if is_differential(n) or f"{n} dt" in statements.helpers]:
            raise ValueError(f"equations: {min(stray)} may stand only in the equation of a state")
        helpers = tuple(item for item in statements.helpers.items() if item[0] in needed)
        used = tuple(sorted(needed & parameters))
        return _Formula(tuple(entries), shape or (len(entries),), helpers, states, used, source)

    def squared(node: Node) -> Node:
        return Node("power", None, (node, Node("number", 2.0)))

    rows, seen = statements.states.values(), statements.observations.values()
    noises = sorted({d for row in rows for d in row} - {"dt"}, key=lambda d: (len(d), d))
    diffusion = [row.get(noise, ZERO) for row in rows for noise in noises]
    start: Any = STATIONARY, STATIONARY
    if initial is not None:
        columns = (
            [mean for mean, _ in initial.values()],
            [squared(sd) for _, sd in initial.values()],
        )
        start = [formula(column, only_parameters=True) for column in columns]
        if not start[1].parameters:  # as numbers, by which a vague start is known
            with jax.core.eval_context(), jax.enable_x64(True):
                start[1] = np.array(start[1]({}))
    return Model(
        drift=formula([row.get("dt", ZERO) for row in rows]),
        diffusion=formula(diffusion, len(states), len(noises)) if noises else None,
        observe=formula([mean for mean, _ in seen]) if seen else None,
        noise_cov=formula([squared(sd) for _, sd in seen]) if seen else 0.0,
        initial_mean=start[0],
        initial_cov=start[1],
        burn_in=source.burn_in,
        inputs=source.inputs,
        states=states,
        outputs=tuple(statements.observations) or states,
        student_t=source.student_t,
    )


def _initial_state(given: Any, states: tuple[str, ...]) -> dict[str, tuple[Node, Node]] | None:
    if isinstance(given, str) and given == STATIONARY:
        return None
    if not isinstance(given, Mapping):
        raise ValueError(
            f'initial: got {given!r}, wanted a value for each of {list(states)}, or "stationary"'
        )
    for name in given:
        if name not in states:
            raise ValueError(f"initial: {name!r} is not a state{suggestion(str(name), states)}")
    initial = {}
    for name in states:
        with at(f"initial: {name}"):
            entry: Any = given.get(name)
            entry = entry if isinstance(entry, Mapping) else {"mean": entry}
            if entry.get("mean") is None or not set(entry) <= {"mean", "sd"}:
                raise ValueError("wanted a number, an expression, or { mean = ..., sd = ... }")
            _, sd = initial[name] = _expression(entry["mean"]), _expression(entry.get("sd", 0))
            if sd.kind == "number" and sd.value < 0:
                raise ValueError(f"got sd = {sd.value:g}, wanted at least 0")
    return initial


def _expression(given: Any) -> Node:
    if (
        isinstance(given, numbers.Real)
        and not isinstance(given, bool)
        and np.isfinite(float(given))
    ):
        return Node("number", float(given))
    if not isinstance(given, str) or len(given) > MAX_CHARACTERS:
        raise ValueError(f"got {str(given)[:40]!r}, wanted a finite number or an expression")
    return parse(given)[0]


def _checked_parameters(source: Source, statements: Statements, initial: Any) -> set[str]:
    """Without declared parameters, every other symbol is one."""
    helpers = {name.partition(" ")[0] for name in statements.helpers}
    roles = {"t": "time"}
    groups = {"a state": statements.states, "a helper": sorted(helpers)}
    groups |= {"an input": source.inputs or (), "a parameter": source.parameters or ()}
    for role, names in groups.items():
        for name in names:
            if name in roles or (is_differential(name) and role != "a helper"):
                raise ValueError(f"{name!r} is both {roles.get(name, 'a differential')} and {role}")
            roles[name] = role
    uses = [(f"initial: {name}", node) for name, pair in (initial or {}).items() for node in pair]
    parameters = set()
    for place, node in [*statements.uses, *uses]:
        for name in node.names():
            known = name in roles or name == "pi" or is_differential(name)
            if not known and source.parameters is not None:
                hint = suggestion(name, roles) or "; list it under the parameters or the inputs"
                raise ValueError(f"{place}: unknown symbol {name!r}{hint}")
            if not known or roles.get(name) == "a parameter":
                parameters.add(name)
    trees = [node for row in statements.states.values() for node in row.values()]
    trees += [node for pair in statements.observations.values() for node in pair]
    needed = statements.names_behind([*trees, *(node for _, node in uses)])
    for name in [*(source.parameters or ()), *(source.inputs or ())]:
        if name not in needed:
            kind = roles[name].split()[1]
            raise ValueError(
                f"the {kind} {name!r} is unused{suggestion(name, needed - set(statements.helpers))}"
            )
    return parameters
