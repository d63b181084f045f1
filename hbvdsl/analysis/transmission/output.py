"""`reproduction_number()`: the effective number as an output, with its matrix algebra in the IR's own operations.

So it is read wherever any output is, with gradients. The inverse and the spectral radius both come from
repeated squaring, which is stable for matrices with no negative entries.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from hbvdsl import limits
from hbvdsl.analysis.arguments import check_count
from hbvdsl.analysis.quantity import PURE, Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.transmission.effective import per_case
from hbvdsl.analysis.transmission.roles import Probe, check_supported, ends, reached, roles_of
from hbvdsl.analysis.transmission.stays import with_stays_as_rates
from hbvdsl.diagnostics import HbvError, error
from hbvdsl.ir import build, pasts
from hbvdsl.ir.ageing import growing_older
from hbvdsl.ir.axes import Axis, shape_of
from hbvdsl.ir.build import add, const, div, mul, operate, sub, total
from hbvdsl.ir.expr import Expr, Measure, names_in, walk
from hbvdsl.ir.pasts import flowing
from hbvdsl.ir.program import Leg, Program, latch_of, state_count
from hbvdsl.ir.records import record
from hbvdsl.ir.windows import Window
from hbvdsl.syntax.tree import Node

# It stands for the number until the whole program is known. As a record, only an output can read it.
MARKER = record("reproduction_number", build.ONE)
# They cover 2^24 moves in one infection, and leave the radius an error of about 1e-7.
_DOUBLINGS, _SQUARINGS = 24, 26
_BY_HAND = "write the output's formula by hand, or use `hbvdsl r0 --effective`"


def call(scope: Scope, node: Node, context: Context) -> Quantity:
    check_count(node, 0, 0)
    return Quantity(build.measure(MARKER, Measure("end")), PURE)


def with_reproduction_number(program: Program) -> Program:
    asking = [each for each in program.outputs.values() if MARKER in walk([each.expr])]
    if not asking:
        return program
    try:
        number = _number(program)
    except HbvError as failure:
        (first, *_), span = failure.diagnostics, asking[0].span
        # `r0` cannot take a delayed rate either.
        is_delayed = pasts.pasts_in(leg.size for leg in pasts.flowing(program))
        hint = first.hint if is_delayed else _BY_HAND
        raise HbvError(replace(first, span=first.span or span, hint=hint)) from None

    @functools.cache
    def filled(expr: Expr) -> Expr:
        return build.substitute(expr, {MARKER: number})

    def through(window: Window) -> Window:
        return replace(window, output=filled(window.output))

    outputs = (
        replace(o, expr=filled(o.expr), undiscounted=filled(o.undiscounted)) for o in program.outputs.values()
    )
    return replace(
        program,
        outputs={each.name: each for each in outputs},
        observations=tuple(replace(each, window=through(each.window)) for each in program.observations),
        requirements=tuple(replace(each, window=through(each.window)) for each in program.requirements),
    )


def _number(program: Program) -> Expr:
    if program.engine.name != "ode" or program.cohorts:
        raise error("E1304", "`reproduction_number()` needs the ODE engine, and a spec with no cohorts")
    program = with_stays_as_rates(program)
    check_supported(program)
    linear, roles, _ = per_case(program, roles_of(program, [_probe(program)], (), ()))
    infected = [program.compartments[name] for name in roles.infected]
    if (size := state_count(infected)) > limits.INFECTED_STATES:
        message = f"`reproduction_number()` takes up to {limits.INFECTED_STATES} infected states, and this has {size:,}"
        raise error("E1304", message)

    square = _Square(size)
    cells = iter(np.split(np.eye(size), np.cumsum([state_count([each]) for each in infected])))
    rows = {
        each.state: const(next(cells).reshape(*shape_of(each.axes), size), [*each.axes, square.row])
        for each in infected
    }
    leaves = {state: build.rename(row, square.row, square.column) for state, row in rows.items()}
    leaves |= {build.state(f"{each.name} as it stands", each.axes): each.state for each in infected}

    def matrix(changes: Iterable[tuple[Expr, Expr]]) -> Expr:
        own = ((state, change) for state, change in changes if state in rows)
        parts = (
            total(mul(rows[state], _for_each_column(change, leaves)), state.axes) for state, change in own
        )
        return build.widen(add(*parts), square.axes)

    def changes(legs: Iterable[Leg]) -> Iterable[tuple[Expr, Expr]]:
        for leg in (leg for leg in legs if names_in([leg.amount], "state") & set(roles.infected)):
            if leg.source:
                yield leg.source.state, build.neg(leg.amount)
            if leg.target:
                yield leg.target.state, leg.arriving(leg.amount)

    new = [leg for legs in roles.new.values() for leg in legs]
    moves = list(changes(leg for flow in linear.flows.values() for leg in flow.legs if leg not in new))
    if ageing := program.ageing:
        moves += [
            (each.state, growing_older(each.state, ageing)) for each in infected if ageing.axis in each.axes
        ]
    doublings = _DOUBLINGS if _may_return(program, roles.infected) else (size - 1).bit_length()
    offspring = square.times(matrix(changes(new)), square.stays(matrix(moves), doublings))
    homes = {leg.target for leg in new if leg.target}
    # Where every infection begins in one state, the matrix has one row.
    is_one_row = len(homes) == 1 and all(axis.is_stages for home in homes for axis in home.axes)
    return total(mul(offspring, square.identity)) if is_one_row else square.radius(offspring)


def _may_return(program: Program, infected: Collection[str]) -> bool:
    """Whether one infection may be in a state twice. Stages and ageing lead one way only."""
    onward = (leg for leg in flowing(program) if not any(axis.is_stages for axis, _ in leg.ways))
    edges = {ends(leg) for leg in onward if set(ends(leg)) <= set(infected)}
    return any(source in reached([target], edges) for source, target in edges)


def _probe(program: Program) -> Probe:
    """A route that is shut at the stated values, or by an event, may be open in some draw at some time."""
    stated = {build.param(name): each.value for name, each in program.parameters.items()}
    generic = {leaf: 0.375 if value in (0, 1) else value for leaf, value in stated.items()}
    latches = [latch_of(name) for name, event in program.events.items() if event.trigger]
    times = np.linspace(program.clock.start, program.clock.end, 25)
    settings = [
        {**generic, build.TIME: time, **dict.fromkeys(latches, n % 2)} for n, time in enumerate(times)
    ]
    return Probe(program, settings)


def _for_each_column(expr: Expr, leaves: dict[Expr, Expr]) -> Expr:
    """Substitutes leaves that may have one more axis."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        match old.op:
            case "sum":
                return total(args[0], old.value)
            case "pick" | "rename" | "regroup":
                return getattr(build, old.op)(args[0], *old.value)
            case "shift":
                return build.shift(args[0], old.value)
        return leaves.get(old)

    return build.rewrite(expr, rule)


class _Square:
    """Square matrices, over two hidden axes."""

    def __init__(self, size: int) -> None:
        labels = tuple(map(str, range(size)))
        self.row, self.column, self._inner = (
            Axis(f"infected {n}", labels) for n in ("row", "column", "state")
        )
        self.axes = (self.row, self.column)
        self.identity = const(np.eye(size), self.axes)

    def times(self, a: Expr, b: Expr) -> Expr:
        left, right = build.rename(a, self.column, self._inner), build.rename(b, self.row, self._inner)
        return total(mul(left, right), [self._inner])

    def stays(self, moves: Expr, doublings: int) -> Expr:
        """From the slopes: the time that someone who starts in each column's state spends in each row's."""
        exits = operate("max", build.neg(total(mul(moves, self.identity), [self.row])), const(1e-30))
        onward, visits = div(mul(moves, sub(build.ONE, self.identity)), exits), self.identity
        for _ in range(doublings):
            visits, onward = add(visits, self.times(onward, visits)), self.times(onward, onward)
        return div(visits, build.rename(exits, self.column, self.row))

    def radius(self, matrix: Expr) -> Expr:
        """By Gelfand's formula."""
        logarithm = build.ZERO
        for n in range(_SQUARINGS):
            size = add(total(operate("abs", matrix)), const(1e-150))
            logarithm, matrix = add(logarithm, mul(const(0.5**n), operate("log", size))), div(matrix, size)
            matrix = self.times(matrix, matrix)
        return operate("exp", logarithm)
