"""Splits the compartments whose `time_in_state` is read along one more axis, which counts cycles."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis, in_order
from hbvdsl.ir.cycles import Cycles
from hbvdsl.ir.expr import Expr, Level, names_in, walk
from hbvdsl.ir.individuals import ENTERED_AT_A_BOUNDARY, TIME_IN_STATE, is_summed, personal_in
from hbvdsl.ir.program import Compartment, Leg, Program


class Tunnels:
    def __init__(
        self, program: Program, cycles: Cycles, by_leg: Iterable[tuple[Leg, Expr]], others: Iterable[Expr]
    ) -> None:
        """`by_leg` has the values that are read of the people who take a leg."""
        others = list(others)
        # If it matters how people entered, each cycle has a second bin for those who did so at a boundary.
        self._lanes = lanes = 2 if ENTERED_AT_A_BOUNDARY in walk(others) else 1
        # The first bin holds those who arrived in the cycle that is under way.
        self._arriving, self._settled = 0, 2 * lanes - 1
        cycle, lane = np.divmod(np.arange(lanes * (cycles.count + 3)), lanes)
        waited = np.maximum(cycle - 1, 0) * cycles.length
        self.axis = Axis("time in state", tuple(f"{time:g}" for time in waited))
        self._inputs = {
            TIME_IN_STATE: build.const(waited, [self.axis]),
            ENTERED_AT_A_BOUNDARY: build.const(lane, [self.axis]),
        }
        pairs = list(by_leg)
        timed = {leg.source.name for leg, expr in pairs if leg.source and personal_in([expr])}
        summed = filter(is_summed, walk([*others, *(expr for _, expr in pairs)]))
        timed |= names_in([each.args[1] for each in summed], "state")
        self.compartments = {
            name: replace(each, axes=in_order([*each.axes, self.axis])) if name in timed else each
            for name, each in program.compartments.items()
        }
        self.timed = [each for name, each in self.compartments.items() if name in timed]

    def a_cycle_later(self, people: Expr) -> Expr:
        for _ in range(self._lanes):
            people = build.shift(people, self.axis)
        return people

    def pooled(self, expr: Expr) -> Expr:
        return build.total(expr, [self.axis]) if self.axis in expr.axes else expr

    def restated(self, expr: Expr) -> Expr:
        def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if old in self._inputs:
                return self._inputs[old]
            if old.op == "state" and old.value in self.compartments:
                return self.pooled(self.compartments[old.value].state)
            if is_summed(old):
                return self.pooled(build.mul(args[0], self.compartments[old.args[1].value].state))
            if old.op in ("lookup", "regroup", "pick", "sum", "rename") and args[0].axes != old.args[0].axes:
                return _along_the_tunnel(old, args[0])
            return None

        return build.rewrite(expr, rule, lambda each: each.level >= Level.STATE) if self.timed else expr

    def leg(self, leg: Leg, *, in_event: bool) -> Leg:
        source, target = (end and self.compartments[end.name] for end in (leg.source, leg.target))
        size, pins = self.restated(leg.size), leg.pins
        if target and self.axis in target.axes and target is not source:
            pins = (*pins, (self.axis, self._settled if in_event else self._arriving))
        if source and self.axis in source.axes and leg.kind == "total":
            size = build.mul(build.div(size, self.pooled(source.state)), source.state)
        return replace(leg, source=source, target=target, size=size, pins=pins)

    def newcomers(self, home: Compartment, people: Expr) -> Expr:
        people = (
            build.mul(people, build.one_hot(self.axis, self._settled)) if self.axis in home.axes else people
        )
        return build.widen(people, home.axes)

    def recruits(self, home: Compartment, origin: Compartment, people: Expr) -> Expr:
        """Those who are taken from `origin` keep their time in state."""
        if self.axis not in home.axes or self.axis not in origin.axes:
            return self.newcomers(home, self.restated(people))
        made = build.substitute(people, {each: build.ZERO for each in walk([people]) if each.op == "state"})
        share = build.div(self.restated(build.sub(people, made)), self.pooled(origin.state))
        return build.add(self.newcomers(home, made), build.mul(share, origin.state))


def _along_the_tunnel(old: Expr, argument: Expr) -> Expr:
    """An operation on arrays, for an argument that has gained the tunnel's axis."""
    if old.op == "lookup":
        knots, values = old.value.knots, old.value.values
        knot = Axis("a knot", tuple(map(str, range(len(knots)))))
        passed = build.operate("le", build.const(knots, [knot]), argument)
        rises = build.mul(passed, build.const(np.diff(values, axis=0), [knot, *old.axes]))
        return build.add(build.const(values[0], old.axes), build.total(rises, [knot]))
    argument = build.widen(argument, old.args[0].axes)
    if old.op == "sum":
        return build.total(argument, old.value)
    operation = {"pick": build.pick, "regroup": build.regroup, "rename": build.rename}[old.op]
    return operation(argument, *old.value)  # type: ignore[operator]
