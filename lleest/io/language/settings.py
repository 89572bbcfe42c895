"""What equations are stated with: the initial state, breaks, lags and bioavailabilities."""

import itertools
import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from lleest.io.language.expressions import ZERO, Node, parse, squared, suggestion
from lleest.io.language.statements import MAX_CHARACTERS, Statements
from lleest.statement.checks import at
from lleest.statement.start import STATIONARY


class Start(NamedTuple):
    """`cov` holds the variances, or the matrix row by row. `uses` gives each tree's place."""

    means: list[Node]
    cov: list[Node]
    cov_shape: tuple[int, ...]
    stationary_means: tuple[int, ...]
    stationary_spreads: tuple[int, ...]
    uses: list[tuple[str, Node]]


def initial_state(
    given: Any, states: tuple[str, ...], parameters: Collection[str]
) -> Start | str | None:
    if given is None or (isinstance(given, str) and given == STATIONARY):
        return given
    if not isinstance(given, Mapping):
        raise ValueError(
            f'initial: got {given!r}, wanted a value for each of {list(states)}, or "stationary"'
        )
    for name in given:
        if name not in states:
            raise ValueError(f"initial: {name!r} is not a state{suggestion(str(name), states)}")

    def rests(entry: Any) -> bool:
        return isinstance(entry, str) and entry == STATIONARY and STATIONARY not in parameters

    means: dict[str, Node] = {}
    spreads: dict[str, Node] = {}
    stated = {}
    for name in states:
        with at(f"initial: {name}"):
            entry: Any = given.get(name)
            entry = (
                {"mean": entry, "sd": entry if rests(entry) else 0}
                if not isinstance(entry, Mapping)
                else entry
            )
            if entry.get("mean") is None or not set(entry) <= {"mean", "sd", "corr"}:
                raise ValueError(
                    'wanted a number, an expression, "stationary" or { mean = ..., sd = ... }'
                )
            for nodes, part in ((means, entry["mean"]), (spreads, entry.get("sd", 0))):
                nodes |= {} if rests(part) else {name: expression(part)}
            if (sd := spreads.get(name, ZERO)).kind == "number" and sd.value < 0:
                raise ValueError(f"got sd = {sd.value:g}, wanted at least 0")
            stated[name] = entry.get("corr", {})
    correlations = _correlations(stated, spreads)
    cov, shape = [squared(spreads.get(name, ZERO)) for name in states], (len(states),)
    if correlations:
        cov = [
            _covariance(pair, spreads, correlations) for pair in itertools.product(states, repeat=2)
        ]
        shape *= 2  # type: ignore[assignment]
    uses = [(f"initial: {name}", x) for nodes in (means, spreads) for name, x in nodes.items()]
    uses += [(f"initial: {min(pair)}", node) for pair, node in correlations.items()]
    resting = (tuple(i for i, name in enumerate(states) if name not in x) for x in (means, spreads))
    return Start([means.get(name, ZERO) for name in states], cov, shape, *resting, uses)  # type: ignore[call-arg,arg-type]


def _correlations(stated: dict[str, Any], spreads: dict[str, Node]) -> dict[frozenset[str], Node]:
    found = {}
    for name, partners in stated.items():
        with at(f"initial: {name}: corr"):
            if not isinstance(partners, Mapping):
                raise ValueError(f"got {partners!r}, wanted one by state, such as {{ y = 0.5 }}")
            for other, entry in partners.items():
                pair, node = frozenset((name, other)), expression(entry)
                if other not in stated or other == name:
                    raise ValueError(
                        f"{other!r} is not another state{suggestion(str(other), stated)}"
                    )
                if any(spreads.get(state, ZERO) == ZERO for state in pair):
                    raise ValueError(f"both {name} and {other} need an sd of their own")
                if pair in found:
                    raise ValueError(f"that with {other} is given twice")
                if node.kind == "number" and abs(node.value) > 1:
                    raise ValueError(f"got {node.value:g}, wanted a correlation from -1 to 1")
                found[pair] = node
    return found


def _covariance(
    pair: tuple[str, ...], spreads: dict[str, Node], correlations: dict[frozenset[str], Node]
) -> Node:
    if pair[0] == pair[1]:
        return squared(spreads.get(pair[0], ZERO))
    if frozenset(pair) not in correlations:
        return ZERO
    factors = correlations[frozenset(pair)], *(spreads[name] for name in sorted(pair))
    return Node("product", (False,) * 3, factors)


def never_rests(statements: Statements) -> bool:
    """Whether a diffusion is wholly observed, and has a Brownian or geometric motion."""
    states = statements.states
    if statements.observations or all(set(row) <= {"dt"} for row in states.values()):
        return False

    def reads_states(node: Node) -> bool:
        return bool(statements.names_behind([node]) & states.keys())

    def is_multiple(node: Node, state: str) -> bool:
        """Of the state, by something that holds none."""
        if node.kind == "name":
            inner = statements.helpers.get(node.value)
            return node.value == state if inner is None else is_multiple(inner, state)
        if node.kind == "sum":
            return all(is_multiple(term, state) for term in node.children)
        holders = [i for i, child in enumerate(node.children) if reads_states(child)]
        alone = node.kind == "product" and len(holders) == 1 and not node.value[holders[0]]
        return alone and is_multiple(node.children[holders[0]], state)

    return any(
        not reads_states(row.get("dt", ZERO)) or all(is_multiple(x, name) for x in row.values())
        for name, row in states.items()
    )


def expression(given: Any) -> Node:
    if (
        isinstance(given, numbers.Real)
        and not isinstance(given, bool)
        and np.isfinite(float(given))
    ):
        return Node("number", float(given))
    if not isinstance(given, str) or len(given) > MAX_CHARACTERS:
        raise ValueError(f"got {str(given)[:40]!r}, wanted a finite number or an expression")
    return parse(given)[0]


def listed_expressions(name: str, given: Any) -> list[Node]:
    with at(name):
        return (
            []
            if given is None
            else [*map(expression, given if isinstance(given, list | tuple) else [given])]
        )


def by_dosed_state(name: str, given: Any) -> dict[str | None, Node]:
    """None stands for the only dosed state."""
    entries = given if isinstance(given, Mapping) else {} if given is None else {None: given}
    with at(name):
        return {state: expression(entry) for state, entry in entries.items()}
