"""Whether anything that a function can read has changed, found without running it.

Tracing a model takes a hundred times as long as filtering a short series with it. So a trace is
reused, but only while every global, closure, attribute and array behind it is as it was.
"""

import enum
import functools
import sys
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

_LIBRARIES = frozenset(("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "lleest"))
_PLAIN = frozenset((type(None), bool, int, float, complex, str, bytes, range, type(...)))
# What JAX has compiled keeps what it read, for JAX as for us.
_FIXED = (type(jax.jit(abs)), np.ufunc, jax.numpy.ufunc, np.dtype, enum.Enum, type(np.sum))
_BOOKKEEPING = frozenset(
    """__abstractmethods__ __annotations__ __annotate_func__ __dataclass_fields__
    __dataclass_params__ __dict__ __init__ __orig_bases__ __parameters__ __repr__ __weakref__
    _abc_impl""".split()  # noqa: SIM905
)
_MAX_ITEMS, _MAX_REMEMBERED = 5000, 128


class Immutable:
    """For a function that reads nothing that can change, so that it need not be searched."""


class _OpaqueError(Exception):
    pass


class _Same:
    """Equal only for one object, which it keeps alive so that its address stays its own."""

    __slots__ = ("target",)

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def snapshot(values: Sequence[Any]) -> Hashable | None:
    """Equal for two lists only if their members behave alike. None if that cannot be told."""
    search = _Search()
    try:
        for value in values:
            search.add(value)
        search.add_modules()
    except (_OpaqueError, RecursionError):
        return None
    return tuple(search.found)


class _Search:
    def __init__(self) -> None:
        self.found: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: list[types.ModuleType] = []
        self._codes: list[types.CodeType] = []

    def add(self, value: Any) -> None:
        kind, found = type(value), self.found
        if kind in _PLAIN:
            found += kind, value
        elif kind is types.FunctionType:
            found.append(value.__code__)
            self._codes.append(value.__code__)
            self._once(value, _read_by)
        elif len(found) > _MAX_ITEMS or isinstance(value, jax.core.Tracer):
            raise _OpaqueError
        elif isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            found += kind, value.dtype, value.shape, value.tobytes()
        elif isinstance(value, types.ModuleType):
            found.append(value)
            if not _is_library(value.__name__) and value not in self._modules:
                self._modules.append(value)
        elif isinstance(value, (jax.Array, Immutable, *_FIXED)):
            found.append(_Same(value))
        else:
            found.append(value if isinstance(value, type) else kind)
            self._once(value, _contents)

    def add_modules(self) -> None:
        """Of the user's own modules, whatever any function that has been met has a name for."""
        read: set[tuple[types.ModuleType, str]] = set()
        while self._modules:
            names = dict.fromkeys(name for code in self._codes for name in _names_in(code))
            pairs = ((module, name) for module in self._modules for name in names)
            unread = [pair for pair in pairs if pair[1] in vars(pair[0]) and pair not in read]
            if not unread:
                return
            read.update(unread)
            for module, name in unread:
                self.found.append(name)
                self.add(vars(module)[name])

    def _once(self, value: Any, parts: Callable[[Any], list[Any]]) -> None:
        if id(value) in self._seen:
            self.found.append(self._seen[id(value)][0])
            return
        self._seen[id(value)] = len(self._seen), value
        for part in parts(value):
            self.add(part)
        self.found.append(())


@functools.cache
def _is_library(module: Any) -> bool:
    package = str(module).partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    texts = (x for x in code.co_consts if isinstance(x, str))  # as getattr would take
    return tuple(dict.fromkeys((*code.co_names, *texts, *(name for own in inner for name in own))))


def _read_by(function: Any) -> list[Any]:
    try:
        parts = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a name that is not bound yet
        raise _OpaqueError from None
    parts += [x for x in (function.__defaults__, function.__kwdefaults__, vars(function)) if x]
    if _is_library(function.__globals__.get("__name__")):
        return parts
    names = _names_in(function.__code__)
    if not {"eval", "exec", "globals", "open", "environ", "getenv"}.isdisjoint(names):
        raise _OpaqueError
    imported = (sys.modules[name] for name in names if name in sys.modules)
    known = function.__globals__
    return [*parts, *(x for name in names if name in known for x in (name, known[name])), *imported]


def _contents(value: Any) -> list[Any]:
    if isinstance(value, type):
        own = (vars(base) for base in value.__mro__ if not _is_library(base.__module__))
        return [x for members in own for name, x in members.items() if name not in _BOOKKEEPING]
    if isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
        return []
    if isinstance(value, types.BuiltinFunctionType):
        return [value.__name__, value.__self__]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, slice):
        return [value.start, value.stop, value.step]
    if isinstance(value, tuple | list | set | frozenset | dict):
        items = [x for pair in value.items() for x in pair] if isinstance(value, dict) else value
        return [*items, *_attributes(value)] if type(value).__module__ != "builtins" else [*items]
    if not _is_written_in_python(type(value)):
        raise _OpaqueError
    return _attributes(value)


def _attributes(value: Any) -> list[Any]:
    slots = [
        getattr(value, name, None)
        for base in type(value).__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    ]
    return [type(value), *slots, getattr(value, "__dict__", None)]


def _is_written_in_python(kind: type) -> bool:
    """Or else it may hold what no attribute shows."""
    bases = (vars(base) for base in kind.__mro__[:-1])
    return kind is types.SimpleNamespace or all(
        "__module__" in own and isinstance(own.get("__new__", staticmethod(id)), staticmethod)
        for own in bases
    )


@functools.lru_cache(maxsize=_MAX_REMEMBERED)
def _slot(key: Hashable, state: Hashable) -> list[Any]:
    return []


def while_unchanged(watched: Sequence[Any], key: Hashable, make: Callable[[], Result]) -> Result:
    """`make()`, or what it gave before for this `key`, if nothing behind `watched` has changed."""
    state = snapshot(watched)
    if state is None:
        return make()
    slot = _slot(key, state)
    if not slot:
        slot.append(make())
    return slot[0]
