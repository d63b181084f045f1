"""Splits a function, with all the objects that it can reach, into a blueprint and its numbers.

The blueprint is plain data, and is the key of the compiled program. What JAX traces is a copy built from the
blueprint alone, so nothing that is missing from the key can reach the program. By default everything is in
the blueprint. There are three ways out of it:

- The constants and tables of expressions are arguments. `Expr.operand` computes with one. If the trace looks at
  one in any other way it gets the true answer, and the program is used again only where the answer is the same.
- A class lists in `run_time` the attributes that reach the trace as JAX arrays: numbers, arrays, or tuples, lists
  and dictionaries of them. It lists in `host_only` those that the trace never reads. Reading one of those raises.
- A class's `for_tracing()` gives an object that stands in for it.

The copy differs from the original in one more way: equal constants other than 0 need not be one object.
"""

from __future__ import annotations

import enum
import functools
import hashlib
import marshal
import sys
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np

from hbvdsl.diagnostics import Span
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.expr import Expr, Steps, node, walk
from hbvdsl.ir.program import Parameter, Program

# What a trace asked of a constant: its place in `Blueprint.constants`, a method of `Expr`, and a number.
Question = tuple[int, str, float]
_TESTS = {test.__name__: test for test in (Expr.equals, Expr.avoids, Expr.is_at_least)}

# Code from anywhere else could change, or read a global that does, without the key changing.
_VERSIONED = {
    *("hbvdsl", "jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "optimistix", "optax", "numpyro"),
    *("builtins", "collections", "copyreg", "datetime", "functools", "math", "operator", "_operator"),
}
_HOST_ONLY: dict[type, tuple[str, ...]] = {
    Parameter: ("value", "range", "description", "prior_as_written"),
    Program: (
        *("name", "title", "definitions", "observations", "requirements", "blank_observations"),
        *("spec_files", "data_files", "warnings"),
    ),
}
_PLAIN = frozenset({type(None), bool, int, float, str, bytes, type(...)})
# Arrays up to this size share one argument, since each argument adds to the cost of a call.
_FEW = 16


class UnstorableError(Exception):
    """Something cannot be described by plain data."""


def name_of(thing: Any) -> tuple[str, str] | None:
    """The module and name under which a class or function of a versioned package is found."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)) or module.split(".")[0] not in _VERSIONED:
        return None
    try:
        return (module, name) if named(module, name) is thing else None
    except (AttributeError, KeyError):
        return None


def named(module: str, name: str) -> Any:
    return functools.reduce(getattr, name.split("."), sys.modules[module])


def _is_a_mask(expr: Expr) -> bool:
    return bool(((expr.value == 0) | (np.abs(expr.value) == 1)).all())


class Blueprint:
    def __init__(self, function: Callable[..., Any]) -> None:
        # Equal constants are one node, and an edit may part them, so each use has a place of its own. That would
        # break a dictionary with a constant as a key, so those keep one place.
        self._keys: set[Expr] = set()
        while True:
            count = len(self._keys)
            self._begin()
            self._plan = self._part(function)
            if len(self._keys) == count:
                break
        self.digest = hashlib.sha256(marshal.dumps(self._plan, 2)).hexdigest()
        self.numbers: list[np.ndarray] = [np.array(self._few, float), *self._arrays]
        del self._seen, self._nodes, self._few, self._arrays, self._array_places

    def _begin(self) -> None:
        self.constants: list[Expr] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._nodes: dict[Expr, int] = {}
        self._few: list[float] = []
        self._arrays: list[np.ndarray] = []
        self._array_places: dict[int, tuple[int, Any]] = {}
        self._axes: dict[Axis, Axis] = {}
        self._knots: dict[bytes, Any] = {}
        self._spans: dict[Span, int] = {}

    def answers(self, questions: Iterable[Question]) -> str:
        digest = hashlib.sha256()
        for place, method, number in questions:
            expr = self.constants[place]
            if method != "value":
                digest.update(bytes([_TESTS[method](expr, number)]))
            elif expr.op == "lookup":
                digest.update(expr.value.knots.tobytes() + expr.value.values.tobytes())
            else:
                digest.update(expr.value.tobytes())
        return digest.hexdigest()

    def rebuilt(self, numbers: Sequence[Any], questions: set[Question]) -> Callable[..., Any]:
        """The function, computing with `numbers`. What it asks of its constants is added to `questions`."""
        return _Builder(numbers, self.constants, questions).part(self._plan)

    def _part(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in _PLAIN:
            return thing
        if kind is tuple:
            return ("tuple", *map(self._part, thing))
        if kind is Expr:
            return self._expression(thing)
        if kind is Span:
            # An edit moves what follows it, and a trace can only tell whether two places are the same.
            return "span", self._spans.setdefault(thing, len(self._spans))
        if isinstance(thing, np.generic) or kind is np.ndarray:
            return self._array(thing)
        if isinstance(thing, jax.Array):
            return "on_device", self._array(np.asarray(thing)), thing.weak_type
        if name := name_of(thing):
            return "named", *name
        if isinstance(thing, types.ModuleType) and thing.__name__.split(".")[0] in _VERSIONED:
            return "module", thing.__name__
        if kind is Axis:
            # Nodes outlive a model, so which of two equal axes a node holds is a matter of chance.
            thing = self._axes.setdefault(thing, thing)
        if id(thing) in self._seen:
            return "again", self._seen[id(thing)][0]
        # Holding the object keeps its id from being used again.
        number = len(self._seen)
        self._seen[id(thing)] = number, thing
        return "new", number, self._container(thing)

    def _container(self, thing: Any) -> Any:
        kind = type(thing)
        if kind is list:
            return ("list", *map(self._part, thing))
        if kind in (dict, set, frozenset):
            self._note_keys(thing)
            if kind is dict:
                return ("dict", *((self._part(key), self._part(value)) for key, value in thing.items()))
            return (kind.__name__, *map(self._part, sorted(thing, key=self._rank)))
        if kind is types.MethodType:
            return "method", self._part(thing.__func__), self._part(thing.__self__)
        if kind is types.FunctionType:
            return self._closure(thing)
        if kind is functools.partial:
            return "partial", *map(self._part, (thing.func, thing.args, thing.keywords))
        if not name_of(kind):
            raise UnstorableError(kind)
        if hasattr(kind, "for_tracing"):
            return "stand_in", self._part(thing.for_tracing())
        if isinstance(thing, enum.Enum):
            return "member", self._part(kind), thing.name
        return self._instance(thing)

    def _rank(self, member: Any) -> tuple[int, str]:
        """An order for a set that is the same in every process."""
        return self._nodes.get(member, -1) if type(member) is Expr else -1, repr(member)

    def _note_keys(self, keys: Iterable[Any]) -> None:
        for key in keys:
            if type(key) is Expr and key.op == "const":
                self._keys.add(key)
            elif isinstance(key, tuple):
                self._note_keys(key)

    def _closure(self, function: types.FunctionType) -> Any:
        module = function.__globals__["__name__"]
        if module.split(".")[0] not in _VERSIONED or vars(function):
            raise UnstorableError(function)
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
        parts = map(self._part, (cells, function.__defaults__, function.__kwdefaults__))
        return "closure", module, function.__code__, *parts

    def _instance(self, thing: Any) -> Any:
        """By the protocol that `copy` uses."""
        kind = type(thing)
        try:
            reduced: Any = thing.__reduce_ex__(4)
        except (TypeError, ValueError) as failure:
            raise UnstorableError(kind) from failure
        (make, args), state, rest = reduced[:2], reduced[2] if reduced[2:] else None, reduced[3:]
        if any(rest) or hasattr(kind, "__setstate__") or not isinstance(state, dict | None):
            raise UnstorableError(kind)
        made = self._part(make), self._part(args)
        hidden, given = _HOST_ONLY.get(kind) or getattr(kind, "host_only", ()), getattr(kind, "run_time", ())
        attributes = [(name, ("withheld", name)) for name in hidden]
        for name, value in (state or {}).items():
            if name not in hidden:
                attributes.append((name, self._given(value) if name in given else self._part(value)))
        return "instance", *made, tuple(attributes)

    def _given(self, value: Any) -> Any:
        if type(value) is dict:
            return ("dict", *((self._part(key), self._given(each)) for key, each in value.items()))
        if type(value) in (tuple, list):
            return (type(value).__name__, *map(self._given, value))
        return None if value is None else self._number(value)

    def _array(self, thing: Any) -> Any:
        if thing.dtype.kind not in "biuf":
            raise UnstorableError(type(thing))
        return "array", thing.dtype.str, thing.shape, thing.tobytes(), isinstance(thing, np.generic)

    def _number(self, value: Any) -> Any:
        """Makes an argument of it, and says where that is."""
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise UnstorableError(array.dtype)
        if array.dtype == float and array.size <= _FEW:
            self._few += array.ravel().tolist()
            return "few", len(self._few) - array.size, array.shape
        if id(value) not in self._array_places or array.size <= _FEW:
            self._arrays.append(np.array(array, order="C"))
            self._array_places[id(value)] = len(self._arrays), value
        return "own", self._array_places[id(value)][0], array.shape, array.dtype.str

    def _constant(self, expr: Expr) -> Any:
        self.constants.append(expr)
        values = expr.value
        if values.size > _FEW and values.tobytes() == values.flat[0].tobytes() * values.size:
            where = ("level", self._number(values.flat[0]), values.shape)
        else:
            where = self._number(values)
        return "constant", len(self.constants) - 1, self._part(expr.axes), where

    def _expression(self, root: Expr) -> Any:
        if root.op == "const" and root not in self._keys:
            return self._constant(root)
        steps = []
        for expr in walk([root], lambda each: each not in self._nodes):
            if expr not in self._nodes and (expr.op != "const" or expr is root):
                step = self._constant(expr) if expr.op == "const" else self._operation(expr)
                steps.append((self._nodes.setdefault(expr, len(self._nodes)), step))
        return "expression", tuple(steps), self._nodes[root]

    def _operation(self, expr: Expr) -> Any:
        args = []
        for arg in expr.args:
            if arg.op != "const":
                args.append(("expression", (), self._nodes[arg]))
            elif arg.equals(0) or (expr.op == "mul" and _is_a_mask(arg)):
                # Passes know 0 by its identity, and XLA negates, selects and repeats with no multiplying.
                args.append(("literal", self._part(arg.axes), self._array(arg.value)))
            else:
                args.append(self._expression(arg))
        if expr.op != "lookup":
            return "operation", expr.op, tuple(args), self._part(expr.axes), self._part(expr.value)
        self.constants.append(expr)
        # Tables with the same knots share one search for the row.
        if (knots := expr.value.knots.tobytes()) not in self._knots:
            self._knots[knots] = self._number(expr.value.knots)
        table = self._knots[knots], self._number(expr.value.values)
        return "lookup", len(self.constants) - 1, args[0], self._part(expr.axes), *table


class _Withheld:
    """In place of an attribute that is not in the key."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise UnstorableError(f"the trace reads `{self._name}`")

    __getattr__ = __bool__ = __eq__ = __hash__ = __len__ = __iter__ = __repr__ = __call__ = _refuse


class _Watched(Expr):
    """A constant or a table whose numbers are arguments. It notes whatever else is asked of them."""

    _true: Expr
    _place: int
    _questions: set[Question]
    _operand: Callable[[], Any]

    def __init__(self, args: tuple[Expr, ...], axes: Any, true: Expr, **own: Any) -> None:
        vars(self).update(op=true.op, args=args, axes=axes, level=true.level, _true=true, **own)

    @property
    def operand(self) -> Any:
        return self._operand()

    @property
    def value(self) -> Any:  # type: ignore[override]
        self._questions.add((self._place, "value", 0.0))
        return self._true.value

    def _asked(self, test: str, number: float) -> bool:
        self._questions.add((self._place, test, float(number)))
        return _TESTS[test](self._true, number)

    def equals(self, number: float) -> bool:
        return self._asked("equals", number)

    def avoids(self, number: float) -> bool:
        return self._asked("avoids", number)

    def is_at_least(self, number: float) -> bool:
        return self._asked("is_at_least", number)


class _Builder:
    """Has a method for each kind of part in a blueprint."""

    def __init__(self, numbers: Sequence[Any], constants: list[Expr], questions: set[Question]) -> None:
        self._numbers, self._constants, self._questions = numbers, constants, questions
        self._objects: dict[int, Any] = {}
        self._nodes: dict[int, Expr] = {}

    def part(self, plan: Any) -> Any:
        return getattr(self, f"_{plan[0]}")(*plan[1:]) if type(plan) is tuple else plan

    def _new(self, number: int, plan: Any) -> Any:
        if plan[0] != "instance":
            return self._objects.setdefault(number, self.part(plan))
        # An object exists before its attributes do, since they may lead back to it.
        made = self._objects[number] = self.part(plan[1])(*self.part(plan[2]))
        for name, attribute in plan[3]:
            vars(made)[name] = self.part(attribute)
        return made

    def _again(self, number: int) -> Any:
        return self._objects[number]

    def _tuple(self, *plans: Any) -> Any:
        return tuple(map(self.part, plans))

    def _list(self, *plans: Any) -> Any:
        return list(map(self.part, plans))

    def _set(self, *plans: Any) -> Any:
        return set(map(self.part, plans))

    def _frozenset(self, *plans: Any) -> Any:
        return frozenset(map(self.part, plans))

    def _dict(self, *pairs: Any) -> Any:
        return {self.part(key): self.part(value) for key, value in pairs}

    _named, _withheld, _stand_in = staticmethod(named), _Withheld, part

    def _module(self, name: str) -> Any:
        return sys.modules[name]

    def _span(self, number: int) -> Span:
        return Span("", number + 1)

    def _member(self, kind: Any, name: str) -> Any:
        return self.part(kind)[name]

    def _method(self, function: Any, owner: Any) -> Any:
        return types.MethodType(self.part(function), self.part(owner))

    def _partial(self, function: Any, args: Any, keywords: Any) -> Any:
        return functools.partial(self.part(function), *self.part(args), **self.part(keywords))

    def _closure(self, module: str, code: types.CodeType, *plans: Any) -> Any:
        contents, defaults, keyword_defaults = map(self.part, plans)
        cells = tuple(types.CellType(each) for each in contents)
        function = types.FunctionType(code, vars(sys.modules[module]), None, defaults, cells)
        function.__kwdefaults__ = keyword_defaults
        return function

    def _array(self, dtype: str, shape: tuple[int, ...], content: bytes, is_scalar: bool) -> Any:
        array = np.frombuffer(content, dtype).reshape(shape).copy()
        return array[()] if is_scalar else array

    def _on_device(self, array: Any, is_weak: bool) -> Any:
        values = self.part(array)
        if is_weak and values.ndim:
            raise UnstorableError("an array with a weak type")
        return jax.numpy.asarray(values.item() if is_weak else values)

    def _few(self, start: int, shape: tuple[int, ...]) -> Any:
        return jax.lax.slice(self._numbers[0], (start,), (start + int(np.prod(shape)),)).reshape(shape)

    def _own(self, place: int, *_: Any) -> Any:
        return self._numbers[place]

    def _level(self, where: Any, shape: tuple[int, ...]) -> Any:
        return jax.lax.broadcast(self.part(where), shape)

    def _watched(self, place: int, args: tuple[Expr, ...], axes: Any, operand: Callable[[], Any]) -> Expr:
        own = {"_place": place, "_questions": self._questions, "_operand": operand}
        return _Watched(args, self.part(axes), self._constants[place], **own)

    def _constant(self, place: int, axes: Any, where: Any) -> Expr:
        # It is sliced where it is used, so that a loop carries one array and XLA fuses the slice away.
        return self._watched(place, (), axes, lambda: self.part(where))

    def _lookup(self, place: int, at: Any, axes: Any, knots: Any, values: Any) -> Expr:
        return self._watched(
            place, (self.part(at),), axes, lambda: Steps(self.part(knots), self.part(values))
        )

    def _literal(self, axes: Any, array: Any) -> Expr:
        values = self.part(array)
        values.flags.writeable = False
        return node("const", (), self.part(axes), values)

    def _operation(self, op: str, args: Any, axes: Any, value: Any) -> Expr:
        return node(op, self._tuple(*args), self.part(axes), self.part(value))

    def _expression(self, steps: Any, root: int) -> Expr:
        for number, step in steps:
            self._nodes[number] = self.part(step)
        return self._nodes[root]
