"""The times at which a parameter by time has its values, and the curve that joins them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.values import constant
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.syntax.tree import Node

# The knots that each curve needs at or after the run's end. With these, a longer run leaves its past as it was.
_BEYOND_THE_END = {"steps": 0, "linear": 1, "cubic": 2}
_SLACK = 1e-9


@dataclass(frozen=True)
class Knots:
    axis: Axis
    times: tuple[float, ...]
    spacing: float
    curve: str

    def read_at_each(self, value: Expr) -> Expr:
        """A function of time, as a value over the knots."""
        if value.level != Level.TIME:
            return value
        each = (build.substitute(value, {build.TIME: build.const(time)}) for time in self.times)
        return build.add(*(build.mul(build.one_hot(self.axis, i), at) for i, at in enumerate(each)))

    def curve_through(self, values: Expr) -> Expr:
        """A polynomial between each two knots, whose coefficients the solver works out once for each piece.

        The cubic is Catmull and Rom's, so a knot moves it for only two pieces on either side.
        """
        at = np.eye(len(self.times))
        rise = np.diff(at, axis=0)
        powers: list[np.ndarray] = []
        if self.curve == "linear" and len(rise):
            powers = [rise]
        elif self.curve == "cubic" and len(rise):
            slope = np.asarray(np.gradient(at, axis=0))
            powers = [slope[:-1], 3 * rise - 2 * slope[:-1] - slope[1:], slope[:-1] + slope[1:] - 2 * rise]
        left = build.lookup(build.TIME, self.times, [self.times[0], *self.times])
        place = build.div(build.sub(build.TIME, left), build.const(self.spacing))
        curve = build.ZERO
        for table in [*(np.pad(each, [(1, 1), (0, 0)]) for each in powers[::-1]), np.vstack([at[0], at])]:
            weights = build.lookup(build.TIME, self.times, table, [self.axis])
            curve = build.add(build.mul(curve, place), build.total(build.mul(weights, values), [self.axis]))
        return curve


def read(scope: Scope, name: str, node: Node | None, between: Node | None, most: int) -> Knots | None:
    curve = between.name if between else "steps"
    if between and (curve not in ("linear", "cubic") or between.parts[1].text != "time" or not node):
        hint = "after `every ...`, write `linear in time` or `cubic in time`, or neither for steps"
        raise error("E1501", "this is no curve through a parameter's knots", between.span, hint)
    if node is None:
        return None
    spacing, first, last = (constant(scope, part, is_a_time=True) if part else None for part in node.parts)
    first = scope.clock.start if first is None else first
    if not spacing or spacing < 0 or first >= scope.clock.end or (last is not None and last < first):
        hint = "they must be some time apart, and start before both their `to` and the end of the run"
        raise error("E1501", f"`{name}` has no knots", node.span, hint)
    steps = min(((scope.clock.end if last is None else last) - first) / spacing, most + 1)
    count = math.ceil(steps - _SLACK) + _BEYOND_THE_END[curve] if last is None else int(steps + _SLACK) + 1
    times = tuple(round(first + i * spacing, 12) for i in range(max(count, 1)))
    return Knots(Axis(f"knots of {name}", tuple(f"{time:.10g}" for time in times)), times, spacing, curve)
