"""With a single lane, the vectors hold neighbouring turns of a loop instead.

That serves loops whose turns are independent, such as one over paths, and the dear operations of a
recursion that do not wait for it, such as the exponential of each gap.
"""

from collections.abc import Callable, Mapping, Sequence

from lleest.compiler.graph import INDEX, Loop, Node
from lleest.compiler.native.code import Value
from lleest.compiler.native.emitter import Emitter
from lleest.compiler.native.memory import Buffer
from lleest.compiler.schedule import RESULTS, operands

_MIN_TURNS = 32
_DEAR = frozenset(("exp", "expm1", "log", "log1p", "tanh", "logistic", "sin", "cos", "sqrt"))


class SingleLaneEmitter(Emitter):
    def loop(self, loop: Loop, ahead: Mapping[Node, Buffer] | None = None) -> None:
        if loop.length is None or loop.length < _MIN_TURNS:
            return super().loop(loop)
        if (terms := self.schedule.independent_terms(loop)) is not None:
            return self._side_by_side(loop, terms)
        ahead = {
            node: self.memory.allocate(node.dtype, loop.length, False) for node in self._ahead(loop)
        }

        def store(index: Value, found: Sequence[Value], _: list[Value]) -> list[Value]:
            for buffer, value in zip(ahead.values(), found, strict=True):
                buffer.store(index, value)
            return []

        if ahead:
            self._in_vectors(loop, list(ahead), [], store)
        return super().loop(loop, ahead)

    def _ahead(self, loop: Loop) -> list[Node]:
        """The last nodes that follow from the turn's number alone, through a dear operation."""
        body = sorted(
            (x for x in self.schedule.nodes if x.region is loop.body), key=lambda x: x.order
        )
        dear = {loop.index: False}
        for node in body:
            inner = [x for x in operands(node) if x.region is loop.body]
            plain = node.op != "param" and node.op not in RESULTS and node.size is None
            if plain and all(x in dear for x in inner):
                dear[node] = node.op in _DEAR or any(dear[x] for x in inner)
        users = (node for node in self.schedule.nodes if node not in dear)
        return list(dict.fromkeys(x for node in users for x in operands(node) if dear.get(x)))

    def _side_by_side(self, loop: Loop, terms: dict[Node, Node]) -> None:
        code, values, results = self.code, self.values, self.schedule.results[loop]
        stacks = [node for node in results if node.op == "stack"]
        values.update((node, self.allocate(node)) for node in stacks)

        def combined(total: Node, a: Value, b: Value) -> Value:
            return self.instructions.apply(total.args[1].op, total.dtype, a, b)

        def turn(index: Value, found: Sequence[Value], carried: list[Value]) -> list[Value]:
            kept, (is_new, *totals) = iter(found[len(terms) :]), carried
            for node in stacks:
                for k in range(len(node.args)):
                    place = index * len(node.args) + k if len(node.args) > 1 else index
                    values[node].store(place, next(kept))
            added = map(combined, terms, totals, found)
            return [code.select(is_new, new, old) for new, old in zip(added, totals, strict=True)]

        firsts = {x: values[x.args[0]] for x in terms}
        start = [code.constant(0, x.dtype) if x.args[1].op == "add" else firsts[x] for x in terms]
        wanted = [*terms.values(), *(arg for node in stacks for arg in node.args)]
        for total, vector in zip(terms, self._in_vectors(loop, wanted, start, turn), strict=True):
            for k in range(code.width):
                firsts[total] = combined(total, firsts[total], vector.lane(k))
        values.update((node, firsts[node.args[0]]) for node in results if node.op == "exit")

    def _in_vectors(
        self,
        loop: Loop,
        wanted: list[Node],
        start: list[Value],
        use: Callable[[Value, Sequence[Value], list[Value]], list[Value]],
    ) -> list[Value]:
        """`use` gets the turns, `wanted` in them, and which are new followed by what it carries."""
        code, length = self.code, loop.length or 0
        varying = self.schedule.depending_on([loop.index], within=loop.body)
        inner = Emitter(self.memory, self.schedule, self.values, varying)
        steps = code.from_lanes([code.constant(k, INDEX) for k in range(code.width)])

        def body(carried: list[Value]) -> list[Value]:
            first = code.intrinsic("smin", carried[0], length - code.width)  # the last overlap
            index = inner.values[loop.index] = steps + first
            code.runs[index.name] = first
            inner.compute(loop.body, wanted, set())
            found = [inner.values[node] for node in wanted]
            return [
                carried[0] + code.width,
                *use(index, found, [carried[0] <= index, *carried[1:]]),
            ]

        first = [code.constant(0, INDEX), *map(code.widened, start)]
        return code.loop(first, lambda x: (x[0] < length) & self.not_stopped(), body)[1:]
