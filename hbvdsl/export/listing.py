"""The IR as text. Each shared expression is written once, with a number."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from hbvdsl.ir.axes import Axis
from hbvdsl.ir.expr import Expr, Steps, walk
from hbvdsl.ir.program import Compartment, Program

_NOT_SHOWN = {"span", "warnings", "spec_files", "data_files", "prior_as_written"}
_MOST_NUMBERS = 8


def listing(program: Program) -> str:
    return "\n".join(_Listing().lines(program)) + "\n"


class _Listing:
    def __init__(self) -> None:
        self._names: dict[Expr, str] = {}
        self._pending: list[str] = []

    def lines(self, program: Program) -> Iterator[str]:
        for field in dataclasses.fields(program):
            value = getattr(program, field.name)
            if field.name in _NOT_SHOWN or not value:
                continue
            if not isinstance(value, Mapping | tuple):
                yield from self._line(f"{field.name}: ", value)
                continue
            yield f"\n{field.name}:"
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                yield from self._line(f"  {key} = ", item)

    def _line(self, start: str, value: Any) -> list[str]:
        text = self._fields(value) if isinstance(value, Compartment) else self._text(value)
        if isinstance(value, Axis):
            text = _few(value.labels)
        before, self._pending = self._pending, []
        return [*before, start + text]

    def _text(self, value: Any) -> str:
        match value:
            case Expr():
                return self._name(value)
            case Axis() | Compartment():
                return value.name
            case Steps():
                return f"knots {_few(value.knots.tolist())}"
            case Mapping():
                return "{" + ", ".join(f"{key}: {self._text(item)}" for key, item in value.items()) + "}"
            case frozenset():
                return _few(sorted(value))
            case tuple() if all(isinstance(item, float) for item in value):
                return _few(value)
            case tuple():
                return "[" + ", ".join(map(self._text, value)) + "]"
        return self._fields(value) if dataclasses.is_dataclass(value) else str(value)

    def _fields(self, record: Any) -> str:
        values = {f.name: getattr(record, f.name) for f in dataclasses.fields(record)}
        shown = [
            f"{name}={self._text(value)}"
            for name, value in values.items()
            if name not in _NOT_SHOWN and value not in (None, "", ())
        ]
        return f"{type(record).__name__}({', '.join(shown)})"

    def _name(self, root: Expr) -> str:
        for expr in walk([root], lambda each: each not in self._names):
            if expr in self._names:
                continue
            if expr.op == "const" and not expr.axes:
                self._names[expr] = repr(float(expr.value))
            elif expr.op in ("param", "state", "time", "piece"):
                self._names[expr] = expr.value or expr.op
            else:
                inputs = [self._names[arg] for arg in expr.args]
                if expr.value is not None:
                    is_array = expr.op == "const"
                    inputs.append(_few(expr.value.ravel().tolist()) if is_array else self._text(expr.value))
                self._names[expr] = f"%{len(self._names)}"
                axes = f" by {', '.join(axis.name for axis in expr.axes)}" * bool(expr.axes)
                self._pending.append(f"    {self._names[expr]} = {expr.op}({', '.join(inputs)}){axes}")
        return self._names[root]


def _few(items: Any) -> str:
    shown = [f"{item:g}" if isinstance(item, float) else str(item) for item in items[:_MOST_NUMBERS]]
    return "[" + ", ".join(shown) + (f", … {len(items)} in all" if len(items) > _MOST_NUMBERS else "") + "]"
