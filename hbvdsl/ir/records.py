"""Values that remember the run so far: a peak, its time, and the time at which a condition first held."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, node, walk


def record(kind: str, value: Expr) -> Expr:
    """`kind` is `peak`, `peak_time` or `first_time`."""
    return node("record", (value,), (), kind)


class Memory(NamedTuple):
    """The hidden states that remember the greatest that `value` has been, or else when it first held."""

    value: Expr
    is_a_condition: bool
    is_set: Expr
    best: Expr
    time: Expr

    @property
    def is_beaten(self) -> Expr:
        if self.is_a_condition:
            return build.operate("select", self.is_set, build.ZERO, self.value)
        # By more than rounding, or a peak that has just been noted would beat itself.
        mark = build.add(self.best, build.mul(build.const(1e-12), build.operate("abs", self.best)))
        return build.operate("select", self.is_set, build.operate("lt", mark, self.value), build.ONE)

    def noting(self, condition: Expr) -> dict[Expr, Expr]:
        """The states once the present has been noted, if `condition` holds."""
        new = {self.is_set: build.ONE, self.best: self.value, self.time: build.TIME}
        return {state: build.operate("select", condition, value, state) for state, value in new.items()}


def _memory(record: Expr) -> Memory:
    value, is_a_condition = record.args[0], record.value == "first_time"
    states = (node("state", (), (), (part, value, is_a_condition)) for part in ("is set", "best", "time"))
    return Memory(value, is_a_condition, *states)


def records_in(exprs: Iterable[Expr]) -> list[Expr]:
    return [expr for expr in walk(exprs) if expr.op == "record"]


def memories_in(exprs: Iterable[Expr]) -> list[Memory]:
    return list(dict.fromkeys(map(_memory, records_in(exprs))))


def recalled(expr: Expr) -> Expr:
    """Restates records in terms of their memories, and of the present, which may not have been noted yet."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op != "record":
            return None
        memory = _memory(old)
        now = memory.noting(memory.is_beaten)
        if old.value == "first_time":
            return build.operate("select", now[memory.is_set], now[memory.time], build.const(np.inf))
        return now[memory.best if old.value == "peak" else memory.time]

    return build.rewrite(expr, rule)
