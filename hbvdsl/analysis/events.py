"""Events and follow-up cohorts."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

from hbvdsl import limits
from hbvdsl.analysis import dates, flows, selection
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units.places import needed
from hbvdsl.analysis.values import constant, setting, within
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, names_in, walk
from hbvdsl.ir.jumps import holds_for_instants, reads_time
from hbvdsl.ir.program import Cohort, Event, Rescale, Trigger
from hbvdsl.ir.reading import at_an_instant
from hbvdsl.syntax.tree import Node


def read_event(scope: Scope, node: Node) -> Event:
    context = flows.context_of(scope, node)
    trigger = _trigger(scope, node.parts[1], context) if node.parts[1].kind in ("when", "once") else None
    times = () if trigger else _times(scope, node.parts[1], context)
    actions = node.parts[2:]
    for earlier, later in zip(actions, actions[1:], strict=False):
        if (earlier.kind, later.kind) == ("scale", "move"):
            raise error(
                "E0308", "an event moves people before it rescales them", later.span, "use a second event"
            )
    rescales = tuple(_rescale(scope, action, context) for action in actions if action.kind == "scale")
    moves = flows.legs_of(scope, node.name_word)
    if node.name in scope.removed:
        return Event(node.name, (), (), (), node.name_word.span)
    schedule = node.parts[1]
    has_no_start = schedule.kind == "every" and not schedule.parts[1]
    period = constant(scope, schedule.parts[0], context, is_a_time=True) if has_no_start else None
    return Event(node.name, times, moves, rescales, node.name_word.span, period=period, trigger=trigger)


def _trigger(scope: Scope, schedule: Node, context: Context) -> Trigger:
    def holds(node: Node) -> Expr:
        value = at_an_instant(scope.value_of(node, context), node.span)
        if value.axes:
            hint = "use a total, as in `people(I) > 5000`, or write an event for each stratum"
            raise error(
                "E0302",
                f"axis mismatch: this condition varies by `{value.axes[-1].base_name}`",
                node.span,
                hint,
            )
        states = names_in([value], "state")
        is_compared = any(each.op in ("lt", "le", "eq") for each in walk([value]))
        if not is_compared and (reads_time(value) or states & scope.declarations.values.keys()):
            raise error(
                "E0208", "this is a number, and not a condition", node.span, "compare it, as in `I > 5000`"
            )
        if any(map(holds_for_instants, walk([value]))):
            message = "an equality holds only for an instant, which a run passes over"
            raise error("E0208", message, node.span, "write `>=` or `<=`, or for a time `at`")
        return build.operate("lt", build.ZERO, value)

    when = holds(schedule.parts[0])
    if schedule.kind == "once":
        return Trigger(when, build.ZERO)
    until = holds(schedule.parts[1]) if schedule.parts[1] else build.sub(build.ONE, when)
    return Trigger(build.mul(when, build.sub(build.ONE, until)) if schedule.parts[1] else when, until)


def _is_a_date(scope: Scope, node: Node) -> bool:
    named = scope.declarations.values.get(node.name) if node.kind == "name" else None
    return _is_a_date(scope, named.parts[2]) if named and named.kind == "let" else node.kind == "date"


def _times(scope: Scope, schedule: Node, context: Context) -> tuple[Expr, ...]:
    clock = scope.clock
    if schedule.kind == "at":
        times = tuple(setting(scope, part, context, is_a_time=True) for part in schedule.parts)
        for time, part in zip(times, schedule.parts, strict=True):
            if time.op == "const" and not clock.start <= time.value <= clock.end:
                scope.warn(
                    "W0505",
                    f"the event never happens: time runs from {clock.start:g} to {clock.end:g}",
                    part.span,
                )
        return times
    every, first, last = schedule.parts
    step = constant(scope, every, context, is_a_time=True)
    if step <= 0:
        raise error("E0208", "the time between events must be more than 0", every.span)
    start = setting(scope, first, context, is_a_time=True) if first else build.const(clock.start + step)
    end = constant(scope, last, context, is_a_time=True) if last else clock.end
    in_days, written = DAYS_IN[clock.unit or "year"], scope.quantity_of(every, context).unit.written
    months = step * in_days / DAYS_IN["month"]
    if (written or clock.unit) in ("month", "year") and math.isclose(months, round(months)):
        if (
            first
            and _is_a_date(scope, first)
            and start.op == "const"
            and not scope.cycle
            and start.value <= end
        ):
            rounds = dates.monthly(float(start.value), round(months), clock, None)
            return tuple(
                map(build.const, itertools.takewhile(lambda t: t <= min(end, clock.end) + 1e-9, rounds))
            )
        # Months of equal length fall a little before or after the dates of the calendar's.
        end += dates.DRIFT_OF_MONTHS / in_days if last and _is_a_date(scope, last) else 0
    if start.op != "const":
        # However early a parameter puts the first time, the occurrences within the run are all there.
        early = build.operate(
            "floor", build.div(build.sub(start, build.const(clock.start)), build.const(step))
        )
        start = build.sub(start, build.mul(build.const(step), build.operate("min", early, build.ZERO)))
    elif not float(start.value) <= min(end, clock.end) + 1e-9 or end < clock.start:
        message = f"the event never happens: time runs from {clock.start:g} to {clock.end:g}"
        scope.warn("W0505", message, schedule.span)
        return ()
    count = (min(end, clock.end) - (float(start.value) if start.op == "const" else clock.start)) / step
    if not count <= limits.EVENT_TIMES:
        raise error("E0103", f"an event may happen at most {limits.EVENT_TIMES:,} times", every.span)
    times = tuple(
        build.add(start, build.const(i * step)) for i in range(math.floor(max(count, -1) + 1e-9) + 1)
    )
    never = build.const(clock.end + 1)
    return tuple(
        build.operate("select", build.operate("le", t, build.const(end + 1e-9)), t, never) for t in times
    )


def _rescale(scope: Scope, node: Node, context: Context) -> Rescale:
    places, how, body = node.parts
    chosen = []
    for place in selection.places_in(scope, places):
        assert place.name is not None
        home = flows.compartment(scope, place.name)
        given = scope.quantity_of(body, replace(context, compartment=home.name))
        value = needed(scope, given, 0, body.span, "an event takes no time")
        value = at_an_instant(value, body.span)
        within(value, home.axes, body.span, f"`{home.name}`")
        chosen.append((home, at_an_instant(selection.cut_mask_of(scope, place, context), place.span), value))
    if len({home.name for home, _, _ in chosen}) < len(chosen):
        raise error("E0201", "a compartment is listed twice", places.span)
    if how.text == "to" and len({value for _, _, value in chosen}) > 1:
        raise error("E0308", "`scale ... to` takes one size for all its compartments together", body.span)
    factors = []
    if how.text == "to":
        # The mix is kept across the compartments, and across any axis along which the size does not vary.
        wanted = averaged(chosen[0][2])
        present = build.add(
            *(_gathered(build.mul(averaged(mask), home.state), wanted) for home, mask, _ in chosen)
        )
        ratio = build.choose(build.operate("lt", build.ZERO, present), build.div(wanted, present), build.ONE)
    for home, mask, value in chosen:
        factor = build.mul(mask, build.refine(ratio if how.text == "to" else value, home.axes))
        factors.append((home, averaged(build.add(factor, build.sub(build.ONE, mask)))))
    return Rescale(tuple(factors), how.text == "to", node.span)


def _gathered(people: Expr, like: Expr) -> Expr:
    for axis in like.axes:
        if axis.parent in people.axes:
            people = build.regroup(people, axis.parent, axis)
    return build.total(people, [axis for axis in people.axes if axis not in like.axes])


def read_cohort(scope: Scope, node: Node) -> Cohort:
    start = constant(scope, node.parts[1], is_a_time=True)
    if not scope.clock.start <= start <= scope.clock.end:
        raise error("E0208", f"the cohort starts at {start:g}, outside the model's time", node.parts[1].span)
    initial: dict[str, Expr] = {}
    covered: dict[str, Expr] = {}
    without: set[str] = set()
    for item in node.parts[2:]:
        if item.kind == "without":
            without |= {scope.find(w, ["flow", "event"], "a flow or event").name for w in item.parts[0].parts}
        elif item.kind == "take":
            for place in selection.places_in(scope, item.parts[0]):
                assert place.name is not None
                mask = at_an_instant(selection.mask_of(scope, place, Context()), place.span)
                covered[place.name] = share = build.add(covered.get(place.name, build.ZERO), mask)
                if share.op == "const" and (share.value > 1 + 1e-9).any():
                    raise error("E0201", f"`{place.name}` is taken twice", place.span)
                taken = build.mul(mask, flows.compartment(scope, place.name).state)
                initial[place.name] = build.add(initial.get(place.name, build.ZERO), taken)
        elif item.kind == "init":
            for name, value in flows.initial_values(scope, [(0, item)]).items():
                initial[name] = build.add(initial.get(name, build.ZERO), value)
        else:
            homes = [
                flows.compartment(scope, each.name) for each in scope.declarations.of_kind("compartment")
            ]
            so_far = {
                home.state: build.widen(initial.get(home.name, build.ZERO), home.axes) for home in homes
            }
            for home, factor in _rescale(scope, item, Context()).factors:
                initial[home.name] = build.mul(so_far[home.state], build.substitute(factor, so_far))
    if not initial:
        raise error(
            "E0308", f"the cohort `{node.name}` has nobody in it", node.name_word.span, "add `take` or `init`"
        )
    return Cohort(node.name, start, initial, frozenset(without), node.name_word.span)
