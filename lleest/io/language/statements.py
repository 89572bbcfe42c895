"""The lines of a model: equations for states, helpers, observations and jumps."""

import graphlib
import inspect
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from lleest.io.language.expressions import NAME, ZERO, Node, parse, suggestion
from lleest.statement.checks import at
from lleest.statement.laws import BY_NAME

MAX_CHARACTERS, MAX_STATES = 50_000, 200
_JUMP = rf"({NAME})\s*(?:<-|←)"
_STATEMENT = re.compile(rf"~|(?<![<>=!])=(?!=)|^{_JUMP}")


class Observation(NamedTuple):
    law: str
    arguments: tuple[Node, ...]


class Statements(NamedTuple):
    """Every tree is free of differentials. `uses` pairs each stated tree with its place."""

    states: dict[str, dict[str, Node]]  # by state, then by differential
    helpers: dict[str, Node]  # each after those that it uses
    observations: dict[str, Observation]
    jumps: dict[str, Node]
    uses: list[tuple[str, Node]]

    def names_behind(self, nodes: list[Node]) -> set[str]:
        """The names that `nodes` use, directly or through helpers."""
        needed = {name for node in nodes for name in node.names()}
        for name, node in reversed(self.helpers.items()):
            needed.update(node.names() if name in needed else ())
        return needed


def is_differential(name: str) -> bool:
    return re.fullmatch("dt|d[wW][0-9]*", name) is not None


def _lines(text: str, first_line: int) -> Iterator[tuple[str, str]]:
    """Each statement with its place. A line without =, ~ or <- continues the one before."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"equations: got {len(text):,} characters; the limit is {MAX_CHARACTERS:,}"
        )
    start, parts = 0, [""]
    for number, raw in enumerate([*text.splitlines(), "end = 0"], first_line):
        line = raw.partition("#")[0].strip()
        if line and (start == 0 or _STATEMENT.search(line)):
            if start:
                whole = " ".join(parts)
                yield f"line {start} ({whole if len(whole) < 70 else whole[:66] + '...'})", whole
            start, parts = number, [line]
        elif line:
            parts.append(line)


def parse_statements(text: str, state_hints: Collection[str], first_line: int) -> Statements:
    """`state_hints` are names known to be states, which tell `dx = v` from a helper."""
    assigned: dict[str, tuple[str, Node]] = {}
    jumps: dict[str, tuple[str, Node]] = {}
    observations, uses = {}, []
    for place, line in _lines(text, first_line):
        with at(place):
            if match := re.fullmatch(rf"({NAME}|\"[^\"]+\")\s*~\s*(\w+)\s*\((.*)\)", line):
                name = match[1].strip('"')
                if name in observations:
                    raise ValueError(f"{name} is observed twice")
                observations[name] = _observation(match[2], match[3])
                uses += [(place, node) for node in observations[name].arguments]
            elif match := re.fullmatch(rf"{_JUMP}(.*)", line):
                if match[1] in jumps:
                    raise ValueError(f"{match[1]} jumps twice")
                jumps[match[1]] = place, parse(match[2])[0]
                uses.append(jumps[match[1]])
            elif match := re.fullmatch(rf"({NAME})\s*(/\s*dt\s*)?=(.*)", line):
                (node,) = parse(match[3])
                if match[1] in assigned:
                    raise ValueError(f"{match[1]} is defined twice")
                if match[2]:
                    node = Node("product", (False, False), (node, Node("name", "dt")))
                assigned[match[1]] = place, node
                uses.append((place, node))
            else:
                raise ValueError(
                    "wanted `dx = ...`, `name = ...`, `x <- ...` or `y ~ Normal(mean, sd)`"
                )
    states, helpers = _sort_out(
        assigned, {*state_hints, *jumps}, {n for _, node in uses for n in node.names()}
    )
    if not 0 < len(states) <= MAX_STATES:
        raise ValueError(
            f"equations: got {len(states)} states, wanted 1 to {MAX_STATES} such as dx = -x*dt"
        )
    for name, (place, _) in jumps.items():
        if name not in states:
            hint = suggestion(name, states) or "; a helper is defined with ="
            raise ValueError(f"{place}: {name} is not a state, and so cannot jump{hint}")
    after = {name: node for name, (_, node) in jumps.items()}
    return Statements(states, helpers, observations, after, uses)


def _observation(name: str, arguments: str) -> Observation:
    law = next((law for law in BY_NAME if law.lower() == name.lower()), None)
    if law is None:
        raise ValueError(
            f"got {name!r}, wanted one of the laws {', '.join(BY_NAME)}{suggestion(name, BY_NAME)}"
        )
    names = list(inspect.signature(BY_NAME[law]).parameters)
    with at(f"{law}({', '.join(names)})"):
        return Observation(law, tuple(parse(arguments, count=len(names))))


def _sort_out(
    assigned: dict[str, tuple[str, Node]], state_hints: Collection[str], used: set[str]
) -> tuple[dict[str, dict[str, Node]], dict[str, Node]]:
    graph = {
        name: [n for n in node.names() if n in assigned] for name, (_, node) in assigned.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise ValueError(
            f"{assigned[cycle[0]][0]}: circular definition: {', '.join(cycle)}"
        ) from None
    states = {}
    helpers: dict[str, Node] = {}
    split: dict[str, dict[str, Node]] = {}  # what each name that holds differentials stands for
    for name in order:
        place, node = assigned[name]
        with at(place):
            terms = _by_differential(node, split)
            differential = set(terms) != {""}
            state = name[1:] if name.startswith("d") and re.fullmatch(NAME, name[1:]) else None
            # `dB = rho*dw1 + ...` is a helper if only dB, and never B, is used.
            is_state = state in state_hints or (
                name not in used and (differential or state in used)
            )
            is_state = bool(state) and (is_state or (differential and state in used))
            if (is_state or differential) and terms.pop("", ZERO) != ZERO:
                hint = next(filter(None, (_like_differential(n) for n in node.names())), "")
                raise ValueError(f"a term has no dt or dw{hint}")
            if is_differential(name) and not (is_state and name == "dw" and "dw" not in used):
                raise ValueError(f"{name} is a differential, and cannot be defined; rename it")
        if is_state or differential:
            helpers |= {f"{name} {d}": coefficient for d, coefficient in terms.items()}
            split[name] = {d: Node("name", f"{name} {d}") for d in terms}
        else:
            helpers[name] = node
        if is_state:
            states[name] = split[name]
        elif differential and name not in used:
            raise ValueError(f"{place}: a state's equation starts with d, as in d{name} = ...")
    return {name[1:]: states[name] for name in assigned if name in states}, helpers


def _like_differential(name: str) -> str:
    plausible = re.fullmatch(r"d[A-Za-z]_?[0-9]*", name) and not is_differential(name)
    return f" ({name} is not one{suggestion(name, ['dt', 'dw'])})" if plausible else ""


def _by_differential(node: Node, split: dict[str, dict[str, Node]]) -> dict[str, Node]:
    """The coefficient of each differential; that of "" is what has none."""
    if node.kind == "name" and node.value in split:
        return dict(split[node.value])
    if node.kind == "name" and is_differential(node.value):
        return {node.value.lower(): Node("number", 1.0)}
    parts = [_by_differential(child, split) for child in node.children]
    holders = [i for i, part in enumerate(parts) if set(part) != {""}]
    if not holders:
        return {"": node}
    if node.kind == "sum":
        terms: dict[str, list[tuple[bool, Node]]] = {}
        for negative, part in zip(node.value, parts, strict=True):
            for differential, coefficient in part.items():
                terms.setdefault(differential, []).append((negative, coefficient))
        return {d: Node("sum", *zip(*signed, strict=True)) for d, signed in terms.items()}
    shown = [next(d for d in parts[i] if d) for i in holders if parts[i]] or ["dt"]
    if node.kind != "product" or any(node.value[i] for i in holders):
        raise ValueError(
            f"{shown[0]} may only be multiplied, not divided by or put in a function or power"
        )
    if len(holders) > 1:
        raise ValueError(f"{'*'.join(shown)} is a product of differentials; each term takes one")
    (i,) = holders
    before, after = node.children[:i], node.children[i + 1 :]
    return {d: Node("product", node.value, (*before, c, *after)) for d, c in parts[i].items()}
