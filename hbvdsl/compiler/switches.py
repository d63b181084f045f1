"""Finds the jumps and kinks whose times depend on parameters or on the state, for the solver to locate.

Each becomes a leaf, its mode, which says which side is in force. A step holds the modes fixed, so it sees a
smooth function, and ends where one of them must change.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Float

from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, TIME, ZERO, operate
from hbvdsl.ir.calculus import derivative
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, names_in, node, walk
from hbvdsl.ir.jumps import JUMPS, KINKS, emptiness_tested, gap_of, reads_time, sides_of


@dataclass(frozen=True, eq=False)
class Switch:
    """`mode` is the sign of `gap` as 0 or 1, its floor, or how many of `knots` it has reached."""

    mode: Expr
    kind: Literal["sign", "floor", "knots"]
    gap: Expr
    # The size of the two things compared, which says how far rounding can move the gap.
    size: Expr
    # False for a kink.
    jumps: bool
    knots: Float[np.ndarray, " knot"] | None = None
    # A compartment and the threshold that it is compared with, where the condition is as simple as that.
    pin: tuple[Expr, Expr] | None = None
    speed: Expr = ZERO
    # Whether the mode changes how the gap moves, so that it may hold the state at the threshold.
    feeds_back: bool = False
    # Whether each cell of the speed reads only its own cell of the mode.
    acts_by_cell: bool = True

    @property
    def on_state(self) -> bool:
        return self.mode.level == Level.STATE


def _moves(expr: Expr) -> bool:
    """Whether it can change while the modes do not."""
    return reads_time(expr) or bool(names_in([expr], "state"))


class _Finder:
    def __init__(self, tie: float) -> None:
        self.switches: dict[tuple[object, ...], Switch] = {}
        self._tie = tie

    def _mode(self, key: tuple[object, ...], gap: Expr, sides: Sequence[Expr], **fields: object) -> Expr:
        if key not in self.switches:
            op = "input" if gap.level == Level.STATE else "mode"
            mode = node(op, (), gap.axes, f"mode {len(self.switches)}")
            size = build.widen(build.add(*(operate("abs", side) for side in sides)), gap.axes)
            self.switches[key] = Switch(mode, gap=gap, size=size, **fields)  # type: ignore[arg-type]
        elif fields["jumps"]:
            self.switches[key] = replace(self.switches[key], jumps=True)
        return self.switches[key].mode

    def _less(self, a: Expr, b: Expr, *, jumps: bool = True) -> Expr:
        gap = build.sub(b, a)
        # `I > x` and `I < x` are the two sides of one threshold. A compartment can rest at 0, on neither.
        if gap.level == Level.STATE and (b, a) in self.switches and not (a.equals(0) or b.equals(0)):
            return build.sub(ONE, self._less(b, a, jumps=jumps))
        pins = [
            (state, threshold)
            for state, threshold in ((a, b), (b, a))
            if state.op == "state" and threshold.level <= Level.PARAM and state.axes == gap.axes
        ]
        return self._mode((a, b), gap, (a, b), kind="sign", jumps=jumps, pin=next(iter(pins), None))

    def rule(self, old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op in ("sqrt", "pow"):
            return self._root(old, args)
        if old.op not in (*JUMPS, *KINKS) or not _moves(gap := gap_of(old.op, args)):
            return None
        if old.op in KINKS:
            # Error control finds a kink in the state alone, since the state moves to reach it.
            if not reads_time(gap):
                return None
            pair, below, above = sides_of(old.op, args)
            chosen = operate("select", self._less(*pair, jumps=False), below, above)
            return operate("select", operate("eq", gap, gap), chosen, gap)
        if old.op == "lt":
            return self._less(*args)
        if old.op == "le":
            return build.sub(ONE, self._less(*args[::-1]))
        if old.op == "eq":
            if (tested := emptiness_tested(old)) is not None:
                return build.widen(build.sub(ONE, self._less(ZERO, args[old.args.index(tested)])), old.axes)
            # An equality that holds only at instants moves nobody.
            return build.mul(operate("eq", derivative(gap, {TIME: ONE}), ZERO), operate("eq", *args))
        if gap.level == Level.STATE:
            return None
        if old.op == "floor":
            return self._mode(("floor", gap), gap, args, kind="floor", jumps=True)
        knots = old.value.knots
        index = self._mode((knots.tobytes(), gap), gap, args, kind="knots", jumps=True, knots=knots)
        return build.lookup(index, np.arange(len(knots)) + 0.5, old.value.values, old.axes)

    def _root(self, old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        """A step may start or end a rounding error past its switch, where a root of the gap is not a number."""
        base, power = args[0], args[-1]
        if old.op == "pow" and power.op == "const" and (power.value % 1 == 0).all():
            return None
        if base.level == Level.TIME and reads_time(base):
            slack = build.mul(build.const(2 * self._tie), operate("abs", derivative(base, {TIME: ONE})))
            return operate(
                old.op, operate("select", operate("lt", operate("abs", base), slack), ZERO, base), *args[1:]
            )
        if base.level == Level.STATE and base.op == "select":
            states, guards = names_in(base.args[1:], "state"), walk(base.args[:1])
            if any(s.mode in guards and names_in([s.gap], "state") == states for s in self.switches.values()):
                return operate(old.op, operate("max", base, ZERO), *args[1:])
        return None


def located(
    slopes: Mapping[Expr, Expr], pace: Expr, tie: float
) -> tuple[dict[Expr, Expr], tuple[Switch, ...]]:
    """The slopes in terms of modes, and the switches, each after those that its gap reads.

    `pace` is how fast `time` runs, which is 0 while a start settles.
    """
    finder = _Finder(tie)
    rewritten = build.rewrite_all(slopes.values(), finder.rule, lambda e: e.level >= Level.TIME)
    smooth = dict(zip(slopes, rewritten, strict=True))
    # A kink that a condition reads can make that condition jump.
    tested = [each.gap for each in finder.switches.values() if each.jumps]
    read = set(
        walk([*tested, *(e for e in walk(rewritten) if e.op in JUMPS and e.args[0] is not e.args[-1])])
    )
    found = [replace(each, jumps=each.jumps or each.mode in read) for each in finder.switches.values()]
    switches = [
        replace(each, feeds_back=each.jumps and each.mode in walk([derivative(each.gap, smooth)]))
        for each in sorted(found, key=lambda each: each.on_state)
    ]
    for mode in (each.mode for each in switches if each.feeds_back):
        smooth = dict(zip(smooth, _linear_in(mode, list(smooth.values())), strict=True))
    speeds = [derivative(each.gap, {**smooth, TIME: pace}) for each in switches]
    return smooth, tuple(
        replace(each, speed=speed, acts_by_cell=_readers(each.mode, [speed]).get(speed, True))
        for each, speed in zip(switches, speeds, strict=True)
    )


def _readers(mode: Expr, roots: list[Expr]) -> dict[Expr, bool]:
    """For each node that reads the mode: whether each of its cells reads only its own cell of the mode."""
    by_cell = {mode: True}
    for expr in walk(roots):
        if reading := [by_cell[arg] for arg in expr.args if arg in by_cell]:
            by_cell[expr] = all(reading) and (expr.op in ELEMENTWISE or not mode.axes)
    return by_cell


def _linear_in(mode: Expr, roots: list[Expr]) -> list[Expr]:
    """The same values for a mode of 0 or 1. Between those, each flow spends that share of its time switched on.

    This is Filippov's reading of a condition that holds the state at its threshold.
    """
    by_cell = _readers(mode, roots)

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        reads = [arg in by_cell for arg in old.args]
        is_linear = {
            "add": True,
            "mul": not all(reads),
            "div": not any(reads[1:]),
            "select": not any(reads[:1]),
        }.get(old.op, old.op not in ELEMENTWISE)
        if is_linear or not by_cell.get(old):
            return None
        on, off = (build.substitute(old, {mode: side}) for side in (ONE, ZERO))
        return build.choose(mode, on, off, shares=True)

    return build.rewrite_all(roots, rule, by_cell.__contains__)
