"""Writes past values and fixed stays with hidden states, some of which the solver fills in from its history.

Those who end a fixed stay are those who entered one length ago, less those whom other exits took meanwhile. So
each such compartment gains three states: everyone who would be there if no stay ended, those whom an event has
just brought, and the other exits' cumulative hazard.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hbvdsl.ir import build, pasts
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.build import ONE, ZERO, add, mul, operate, sub
from hbvdsl.ir.calculus import derivative
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.program import Compartment, Event, Leg, Program, Trigger
from hbvdsl.ir.survival import UNDEFINED

Updates = Mapping[Expr, Expr]
# An event that empties a compartment would add an infinite hazard.
_FEWEST_KEPT = build.const(1e-30)


class Echo(NamedTuple):
    """`value` is what the slope of `feed` was `lag` ago, or 0 before the start. `speed` is how fast it changes."""

    # Its place among the lags.
    lag: int
    feed: Expr
    value: Expr
    speed: Expr


class Waiting(NamedTuple):
    """A compartment with a fixed stay, and its hidden states."""

    people: Expr
    entered: Expr
    arrived: Expr
    hazard: Expr


@dataclass(frozen=True)
class Lookback:
    """What a solver must do besides solving. The system's last actions are those for each of `lags`, in order."""

    lags: tuple[Expr, ...]
    echoes: tuple[Echo, ...]
    # Each stay's compartment, from the history alone. Its own slope is a difference, and gathers errors.
    stays: Mapping[Waiting, Expr]
    # Notes each value at the start, once the events then have happened.
    opening: Updates
    hidden: frozenset[Expr]


class Echoes:
    """`program` and `measures` mean what the given ones do, and read no `past` or `ending`."""

    def __init__(self, program: Program, measures: Sequence[Expr]) -> None:
        self.slopes: dict[Expr, Expr] = {}
        self.lags: dict[Expr, int] = {}
        self._feeds: dict[Expr, Expr] = {}
        self._echoes: dict[tuple[Expr, Expr], Echo] = {}
        self._opening: dict[Expr, Expr] = {}
        self._firsts: dict[Expr, Expr] = {}
        self._stays: dict[Compartment, Waiting] = {}
        self._left: dict[Waiting, Expr] = {}
        # For each lag, how an instant's arrivals stand in for the flow in.
        self._pulses: dict[Expr, dict[Expr, Expr]] = {}
        self._amounts: dict[Expr, Expr] = {}
        self.program, self.measures = program, list(measures)
        if not (pasts.looking_back(program) or pasts.pasts_in(measures)):
            return
        self._inflows: dict[Waiting, Expr] = {}
        self._stays = {home: self._stay(home, ends) for home, ends in pasts.fixed_stays(program).items()}
        flows = {name: replace(f, legs=tuple(map(self._leg, f.legs))) for name, f in program.flows.items()}
        events = {name: self._event(event) for name, event in program.events.items()}
        self.program = replace(program, flows=flows, events=events)
        self.measures = [self._restated(each) for each in measures]
        for home, own in self._stays.items():
            inflow = _arriving(pasts.flowing(self.program), home)
            hazard = self._restated(pasts.other_exits(program, home))
            self.slopes[self._inflows[own]], self.slopes[own.hazard] = inflow, hazard
            self.slopes[own.entered] = sub(inflow, mul(hazard, own.entered))

    def _hidden(self, axes: Axes, slope: Expr = ZERO) -> Expr:
        state = build.state(f"history {len(self.slopes)}", axes)
        self.slopes[state] = slope
        return state

    def _feed(self, signal: Expr) -> Expr:
        if signal not in self._feeds:
            self._feeds[signal] = self._hidden(signal.axes, signal)
        return self._feeds[signal]

    def _echo(self, feed: Expr, lag: Expr) -> Expr:
        if (feed, lag) not in self._echoes:
            speed = self._hidden(feed.axes)
            place = self.lags.setdefault(lag, len(self.lags))
            self._echoes[feed, lag] = Echo(place, feed, self._hidden(feed.axes, speed), speed)
        return self._echoes[feed, lag].value

    def _stay(self, home: Compartment, ends: Mapping[Expr, Expr]) -> Waiting:
        own = Waiting(home.state, *(self._hidden(home.axes) for _ in range(3)))
        self._inflows[own], gone = self._hidden(home.axes), []
        for end, share in ends.items():
            leaving = []
            for lag, cells in pasts.by_length(end.args[0]).items():
                entered, arrived, hazard = (self._echo(self._feed(state), lag) for state in own[1:])
                inflow = self._echo(self._inflows[own], lag)
                # A draw may give a length that the spec could not, and such a stay would never end.
                is_sound = operate("select", operate("lt", ZERO, lag), ONE, UNDEFINED)
                survivors = mul(cells, is_sound, operate("exp", sub(hazard, own.hazard)))
                leaving.append(mul(survivors, inflow))
                gone.append(mul(operate("lt", build.const(0.5), share), survivors, entered))
                self._pulses.setdefault(lag, {})[inflow] = arrived
            for leg in pasts.flowing(self.program):
                if leg.source == home and pasts.ending_of(leg) is end:
                    amount = mul(build.substitute(leg.size, {end: ONE}), add(*leaving))
                    self._amounts[leg.amount] = build.widen(amount, leg.amount.axes)
        self._left[own] = build.widen(sub(own.entered, add(*gone)), home.axes)
        return own

    def _past(self, value: Expr, lag: Expr) -> Expr:
        key = self._feed(value)
        if key not in self._firsts:
            kept, is_kept = self._hidden(value.axes), self._hidden(())
            self._opening |= {kept: operate("select", is_kept, kept, value), is_kept: ONE}
            self._firsts[key] = self._opening[kept]
        has_begun = self._echo(self._feed(ONE), lag)
        then = operate("select", has_begun, self._echo(key, lag), self._firsts[key])
        if lag.op == "const":
            return then
        otherwise = operate("select", operate("eq", lag, ZERO), value, UNDEFINED)
        return operate("select", operate("lt", ZERO, lag), then, otherwise)

    def _restated(self, expr: Expr) -> Expr:
        def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
            return self._past(*args) if old.op == "past" else self._amounts.get(old)

        return build.rewrite(expr, rule, lambda each: each.level >= Level.STATE)

    def _leg(self, leg: Leg) -> Leg:
        if pasts.ending_of(leg):
            return replace(leg, kind="total", size=self._amounts[leg.amount])
        return replace(leg, size=self._restated(leg.size))

    def _event(self, event: Event) -> Event:
        rescales = tuple(
            replace(each, factors=tuple((home, self._restated(factor)) for home, factor in each.factors))
            for each in event.rescales
        )
        trigger = event.trigger and Trigger(*map(self._restated, (event.trigger.when, event.trigger.until)))
        return replace(event, moves=tuple(map(self._leg, event.moves)), rescales=rescales, trigger=trigger)

    def moved(self, moves: Sequence[Leg]) -> dict[Expr, Expr]:
        """The hidden states after an event's moves."""
        updates: dict[Expr, Expr] = {}
        for home, own in self._stays.items():
            leaving = (leg for leg in moves if leg.source == home)
            taken = (build.div(leg.size, home.state) if leg.kind == "total" else leg.size for leg in leaving)
            updates |= _thinned(own, sub(ONE, add(*taken)), _arriving(moves, home))
        return updates

    def scaled(self, factors: Iterable[tuple[Compartment, Expr]]) -> dict[Expr, Expr]:
        found = (_thinned(self._stays[home], factor, ZERO) for home, factor in factors if home in self._stays)
        return {state: value for updates in found for state, value in updates.items()}

    def released(self, lag: Expr, slopes: Updates) -> dict[Expr, Expr]:
        """The states and totals once those who arrived at one instant, `lag` ago, have left at one instant."""
        pulses, feeds = self._pulses.get(lag, {}), {each.feed for each in self._echoes.values()}
        jumps = {state: derivative(slope, pulses) for state, slope in slopes.items() if state not in feeds}
        jumps |= {own.arrived: jumps[own.entered] for own in self._stays.values()}
        return {
            state: add(state, build.substitute(jump, {build.PIECE: build.TIME}))
            for state, jump in jumps.items()
            if not jump.equals(0)
        }

    def lookback(self, lean: Callable[[Expr], Expr]) -> Lookback | None:
        if not self._echoes:
            return None
        opening = {state: lean(value) for state, value in self._opening.items()}
        return Lookback(
            tuple(self.lags), tuple(self._echoes.values()), self._left, opening, frozenset(self.slopes)
        )


def _arriving(legs: Iterable[Leg], home: Compartment) -> Expr:
    return add(*(leg.arriving(leg.amount) for leg in legs if leg.target == home))


def _thinned(own: Waiting, kept: Expr, arrivals: Expr) -> dict[Expr, Expr]:
    if kept.equals(1) and arrivals.equals(0):
        return {}
    updates = {state: add(mul(state, kept), arrivals) for state in (own.entered, own.arrived)}
    return updates | {own.hazard: sub(own.hazard, operate("log", operate("max", kept, _FEWEST_KEPT)))}
