"""Mathematical expressions: parsed against a whitelist into trees, and never executed as code."""

import dataclasses
import difflib
import functools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MAX_DEPTH = 50

# With their number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{
        name: (getattr(jnp, name), 1)
        for name in """abs acos acosh arccos arcsin arctan asin asinh atan atanh cos cosh exp expm1
        ceil floor log log10 log1p log2 round sign sin sinh sqrt tan tanh""".split()  # noqa: SIM905
    },
    "ln": (jnp.log, 1),
    "erf": (jax.scipy.special.erf, 1),
    "sigmoid": (jax.nn.sigmoid, 1),
    "softplus": (jax.nn.softplus, 1),
    "step": (lambda x: jnp.where(x >= 0, 1.0, 0.0), 1),
    "atan2": (jnp.arctan2, 2),
    "max": (jnp.maximum, 2),
    "min": (jnp.minimum, 2),
    "mod": (jnp.mod, 2),
    "pow": (jnp.power, 2),
    **dict.fromkeys(("ifelse", "where"), (lambda test, a, b: jnp.where(test != 0, a, b), 3)),
}
_COMPARISONS = {"<": jnp.less, "<=": jnp.less_equal, ">": jnp.greater, ">=": jnp.greater_equal}
_COMPARISONS |= {"==": jnp.equal, "!=": jnp.not_equal}
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|[<>=!]=|\S)"
)
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*", "·": "*"})
_SUPERSCRIPTS = str.maketrans({"²": "^2", "³": "^3", "≤": "<=", "≥": ">=", "≠": "!="})


@dataclasses.dataclass(frozen=True)
class Node:
    """`kind` is "number", "name", "call", "power", "sum", "product" or "comparison".

    A sum or a product holds all its terms, so a long one is not deep; `value` marks those that are
    subtracted or divided by. For a chain of comparisons, it holds their operators.
    """

    kind: str
    value: Any = None
    children: tuple["Node", ...] = ()

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.value
        for child in self.children:
            yield from child.names()


ZERO = Node("number", 0.0)


def squared(node: Node) -> Node:
    return Node("power", None, (node, Node("number", 2.0)))


def suggestion(name: str, known: Iterable[str]) -> str:
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower()[:80], by_lower_case, 1, cutoff=0.5)
    return f"; did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def parse(text: str, count: int = 1) -> list[Node]:
    """`count` expressions separated by commas."""
    parser = _Parser(text)
    nodes = parser.listed(0)
    if parser.next:
        raise parser.unexpected()
    if len(nodes) != count:
        raise ValueError(f"got {len(nodes)} expression(s) separated by commas, wanted {count}")
    return nodes


class _Parser:
    def __init__(self, text: str) -> None:
        text = text.translate(_TYPOGRAPHY | _SUPERSCRIPTS).strip()
        self.tokens, self.last = ["", *reversed(_TOKEN.findall(text))], ""

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def take(self) -> str:
        self.last = self.tokens.pop()
        return self.last

    def unexpected(self) -> ValueError:
        if not self.next:
            return ValueError(f"the expression ends too early, after {self.last!r}")
        operands = re.match(r"[\w(]", self.next) and re.search(r"[\w)]$", self.last)
        hint = "; write * for a product" if operands else ""
        return ValueError(
            f"unexpected {self.next!r}" + f" after {self.last!r}" * bool(self.last) + hint
        )

    def listed(self, depth: int) -> list[Node]:
        nodes = [self.comparison(depth)]
        while self.next == ",":
            self.take()
            nodes.append(self.comparison(depth))
        return nodes

    def comparison(self, depth: int) -> Node:
        operators, terms = [], [self.sum(depth)]
        while self.next in _COMPARISONS:
            operators.append(self.take())
            terms.append(self.sum(depth))
        return Node("comparison", tuple(operators), tuple(terms)) if operators else terms[0]

    def sum(self, depth: int) -> Node:
        return self.chain("sum", ("+", "-"), lambda: self.product(depth))

    def product(self, depth: int) -> Node:
        return self.chain("product", ("*", "/"), lambda: self.signed(depth))

    def chain(self, kind: str, operators: tuple[str, str], operand: Callable[[], Node]) -> Node:
        inverted, terms = [False], [operand()]
        while self.next in operators:
            inverted.append(self.take() == operators[1])
            terms.append(operand())
        return terms[0] if len(terms) == 1 else Node(kind, tuple(inverted), tuple(terms))

    def signed(self, depth: int) -> Node:
        """-x^2 is -(x^2), and a^b^c is a^(b^c)."""
        if depth > MAX_DEPTH:
            raise ValueError(f"the expression is nested more than {MAX_DEPTH} deep")
        if self.next in ("+", "-"):
            negative, operand = self.take() == "-", self.signed(depth + 1)
            if operand.kind == "number":
                return Node("number", -operand.value if negative else operand.value)
            return Node("sum", (negative,), (operand,))
        base = self.atom(depth)
        if self.next not in ("^", "**"):
            return base
        self.take()
        return Node("power", None, (base, self.signed(depth + 1)))

    def atom(self, depth: int) -> Node:
        if re.match(r"\.?[0-9]", self.next):
            if not np.isfinite(number := float(self.take())):
                raise ValueError(f"the number {self.last[:30]} is too large")
            return Node("number", number)
        if self.next == "(":
            inner, *others = self.bracketed(depth)
            if others:
                raise ValueError("unexpected ',' in brackets; write decimals with a point")
            return inner
        if not re.fullmatch(NAME, self.next):
            raise self.unexpected()
        name = self.take()
        if self.next != "(":
            return Node("name", name)
        if name not in FUNCTIONS:
            hint = suggestion(name, FUNCTIONS) or "."
            raise ValueError(f"unknown function {name!r}{hint} For a product, write {name}*(...)")
        arguments = self.bracketed(depth)
        if len(arguments) != FUNCTIONS[name][1]:
            raise ValueError(f"{name} takes {FUNCTIONS[name][1]} argument(s), got {len(arguments)}")
        return Node("call", name, tuple(arguments))

    def bracketed(self, depth: int) -> list[Node]:
        self.take()
        nodes = self.listed(depth + 1)
        if self.next != ")":
            raise self.unexpected() if self.next else ValueError("a bracket is never closed")
        self.take()
        return nodes


def value_of(node: Node, values: Mapping[str, Any]) -> Any:
    if node.kind == "number":
        return np.float64(node.value)  # overflows to infinity, where a Python float would raise
    if node.kind == "name":
        return values[node.value]
    operands = [value_of(child, values) for child in node.children]
    if node.kind == "call":
        return FUNCTIONS[node.value][0](*operands)
    if node.kind == "comparison":
        links = zip(node.value, operands, operands[1:], strict=False)
        tests = (_COMPARISONS[sign](a, b) for sign, a, b in links)
        return jnp.where(functools.reduce(operator.and_, tests), 1.0, 0.0)
    if node.kind == "power":
        base, exponent = operands
        # A whole exponent keeps the model a polynomial, and its derivatives finite at 0.
        whole = node.children[1].kind == "number" and abs(exponent) <= 64 and exponent % 1 == 0
        return base ** (int(exponent) if whole else exponent)
    plain, inverse = (
        (operator.add, operator.sub) if node.kind == "sum" else (operator.mul, operator.truediv)
    )
    first = operands[0]
    if node.value[0]:
        first = -first if node.kind == "sum" else 1 / first
    rest = zip(node.value[1:], operands[1:], strict=True)
    return functools.reduce(lambda a, b: (inverse if b[0] else plain)(a, b[1]), rest, first)
