"""A `Model` built from equations."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lleest.compiler.snapshot import Immutable
from lleest.io.language.expressions import ZERO, Node, squared, suggestion, value_of
from lleest.io.language.settings import (
    Start,
    by_dosed_state,
    initial_state,
    listed_expressions,
    never_rests,
)
from lleest.io.language.statements import Statements, is_differential, parse_statements
from lleest.statement.laws import BY_NAME
from lleest.statement.model import Model, Unstated
from lleest.statement.start import STATIONARY, PartlyStationary

_OF_DOSES = "lag", "bioavailability"


class Source(NamedTuple):
    """A model as plain data, with how a model file says that its table is to be read."""

    equations: str
    initial: Any
    parameters: list[str] | None = None
    inputs: list[str] | None = None
    burn_in: int = 0
    student_t: float | None = None
    reading: dict[str, Any] | None = None
    initial_time: float | None = None
    breaks: Any = None
    doses: Any = None
    lag: Any = None
    bioavailability: Any = None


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

    def __call__(self, *args: Any) -> Any:
        absent: tuple[Any, ...] = (None, None) if len(args) <= 2 else ()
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


@dataclasses.dataclass(frozen=True, repr=False)
class _Setting(_Formula):
    """A function of the parameters alone, with "stationary" at some places of its vector."""

    stationary: tuple[int, ...] = ()

    def __call__(self, *args: Any) -> Any:
        values = super().__call__(*args)
        return PartlyStationary(values, self.stationary) if self.stationary else values


class _SettingWithInputs(_Setting):
    def __call__(self, p: Any, u: Any) -> Any:
        return super().__call__(p, u)


@dataclasses.dataclass(frozen=True, repr=False)
class _Laws(_Formula):
    """Its entries are the arguments of these laws, one after another."""

    laws: tuple[tuple[str, int], ...] = ()  # each with its number of arguments

    def __call__(self, *args: Any) -> Any:
        values = iter(super().__call__(*args))
        return [BY_NAME[law](*itertools.islice(values, count)) for law, count in self.laws]


def stated_source(model: Model | None) -> Source | None:
    return model.drift.source if model is not None and isinstance(model.drift, _Formula) else None


def source_of(model: Model | None) -> Source | None:
    """The source of a model that it describes in full, and not of one that was changed since."""
    source = stated_source(model)
    return source if source and eqx.tree_equal(build_model(source), model) else None


def build_model(source: Source, first_line: int = 1) -> Model:
    if not isinstance(source.equations, str):
        raise ValueError(f"equations: got {type(source.equations).__name__}, wanted text")
    statements = _statements_of(source, first_line)
    states, inputs = tuple(statements.states), set(source.inputs or ())
    if source.initial is Unstated.INITIAL:
        source = source._replace(initial=None if never_rests(statements) else STATIONARY)
    start = initial_state(source.initial, states, source.parameters or ())
    breaks = listed_expressions("breaks", source.breaks)
    lag, shares = (by_dosed_state(name, getattr(source, name)) for name in _OF_DOSES)
    settings = [*(start.uses if isinstance(start, Start) else ()), *(("breaks", x) for x in breaks)]
    settings += [
        (name, x)
        for name, given in zip(_OF_DOSES, (lag, shares), strict=True)
        for x in given.values()
    ]
    parameters = _checked_parameters(source, statements, settings)

    def fields(entries: list[Node], shape: tuple[int, ...]) -> tuple[Any, ...]:
        needed = statements.names_behind(entries)
        if stray := [n for n in needed if is_differential(n) or f"{n} dt" in statements.helpers]:
            raise ValueError(f"equations: {min(stray)} may stand only in the equation of a state")
        helpers = tuple(item for item in statements.helpers.items() if item[0] in needed)
        used = tuple(sorted(needed & parameters))
        return tuple(entries), shape or (len(entries),), helpers, states, used, source

    def formula(entries: list[Node], *shape: int) -> _Formula:
        return _Formula(*fields(entries, shape))

    def setting(
        name: str, entries: list[Node], *shape: int, stationary: tuple[int, ...] = ()
    ) -> _Setting:
        needed = statements.names_behind(entries)
        if moving := needed & {"t", *states} - parameters:
            raise ValueError(
                f"{name}: it uses {min(moving)}, but may use only parameters and inputs"
            )
        kind = _SettingWithInputs if needed & inputs else _Setting
        return kind(*fields(entries, shape), stationary)  # type: ignore[call-arg]

    def by_state(name: str, given: dict[str | None, Node]) -> Any:
        entries = {state: setting(name, [node]) for state, node in given.items()}
        return entries.get(None, entries or None)

    rows, seen = statements.states.values(), statements.observations.values()
    noises = sorted({d for row in rows for d in row} - {"dt"}, key=lambda d: (len(d), d))
    diffusion = [row.get(noise, ZERO) for row in rows for noise in noises]
    mean: Any = start
    cov: Any = start or 0.0
    if start is None and (
        not noises or len(seen) not in (0, len(states)) or source.initial_time is not None
    ):
        raise ValueError(f'initial: wanted a value for each of {list(states)}, or "stationary"')
    if isinstance(start, Start):
        mean = setting("initial", start.means, stationary=start.stationary_means)
        cov = setting("initial", start.cov, *start.cov_shape, stationary=start.stationary_spreads)
        if not cov.parameters and type(cov) is _Setting:  # as numbers, which are checked at once
            with jax.core.eval_context(), jax.enable_x64(True):
                cov = jax.tree.map(np.array, cov({}))
    normal = {law for law, _ in seen} == {"Normal"}
    laws, arguments = (
        tuple((law, len(own)) for law, own in seen),
        [x for _, own in seen for x in own],
    )
    after = [statements.jumps.get(name, Node("name", name)) for name in states]
    return Model(
        drift=formula([row.get("dt", ZERO) for row in rows]),
        diffusion=formula(diffusion, len(states), len(noises)) if noises else None,
        observe=formula([mean for _, (mean, _) in seen]) if normal else None,
        noise_cov=formula([squared(sd) for _, (_, sd) in seen]) if normal else 0.0,
        observation=_Laws(*fields(arguments, ()), laws) if seen and not normal else None,  # type: ignore[call-arg]
        initial_mean=mean,
        initial_cov=cov,
        burn_in=source.burn_in,
        inputs=source.inputs,
        states=states,
        outputs=tuple(statements.observations) or states,
        student_t=source.student_t,
        jump=formula(after) if statements.jumps else None,
        initial_time=source.initial_time,
        breaks=setting("breaks", breaks) if breaks else None,
        doses=source.doses,
        lag=by_state("lag", lag),
        bioavailability=by_state("bioavailability", shares),
    )


def error_bars(model: Model | None) -> set[str]:
    """The inputs of a model from equations that set the noise, and nothing else."""
    source = stated_source(model)
    if source is None:
        return set()
    statements = _statements_of(source)
    others = [node for row in statements.states.values() for node in row.values()]
    seen = statements.observations.values()
    others += [*statements.jumps.values(), *(x for _, own in seen for x in own[:-1])]
    noise = statements.names_behind([own[-1] for _, own in seen if len(own) > 1])
    return noise & set(source.inputs or ()) - statements.names_behind(others)


def _statements_of(source: Source, first_line: int = 1) -> Statements:
    hints = source.initial if isinstance(source.initial, Mapping) else ()
    return parse_statements(source.equations, hints, first_line)


def _checked_parameters(
    source: Source, statements: Statements, uses: list[tuple[str, Node]]
) -> set[str]:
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
    trees += [node for _, own in statements.observations.values() for node in own]
    needed = statements.names_behind(
        [*trees, *statements.jumps.values(), *(node for _, node in uses)]
    )
    for name in [*(source.parameters or ()), *(source.inputs or ())]:
        if name not in needed:
            kind = roles[name].split()[1]
            raise ValueError(
                f"the {kind} {name!r} is unused{suggestion(name, needed - set(statements.helpers))}"
            )
    return parameters
