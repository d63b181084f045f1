"""A slow, plain reading of the IR: one cell at a time, solved by SciPy. It shares no code with the compiler."""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp

ARITHMETIC = {
    "add": lambda a, b: a + b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: 0.0 if a == b == 0 else a / b,
    "pow": math.pow,
    "min": min,
    "max": max,
    "abs": abs,
    "lt": lambda a, b: float(a < b),
    "le": lambda a, b: float(a <= b),
    "eq": lambda a, b: float(a == b),
    "select": lambda condition, a, b: a if condition > 0 else b,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "floor", "sin", "cos", "tanh")},
}


def cells(axes):
    return [
        dict(zip(axes, index, strict=True)) for index in itertools.product(*(range(a.size) for a in axes))
    ]


def key(compartment, cell):
    return compartment.name, tuple(cell[axis] for axis in compartment.axes)


def in_band(band, index, fine, position):
    return band.edges[index] <= fine.edges[position] < band.edges[index + 1]


def evaluator(parameters, time, people):
    remembered = {}

    def value(expr, cell):
        index = tuple(cell[axis] for axis in expr.axes)
        if (expr, index) not in remembered:
            remembered[expr, index] = compute(expr, cell, index)
        return remembered[expr, index]

    def compute(expr, cell, index):
        if expr.op in ARITHMETIC:
            return ARITHMETIC[expr.op](*(value(arg, cell) for arg in expr.args))
        match expr.op:
            case "const":
                return expr.value[index]
            case "param":
                return parameters[expr.value]
            case "time":
                return time
            case "state":
                return people[expr.value, index]
        (arg,) = expr.args
        match expr.op:
            case "lookup":
                return expr.value.values[sum(knot <= value(arg, cell) for knot in expr.value.knots)][index]
            case "sum":
                return sum(value(arg, cell | inner) for inner in cells(expr.value))
            case "pick":
                return value(arg, cell | dict([expr.value]))
        old, new = expr.value
        if expr.op == "rename":
            return value(arg, cell | {old: cell[new]})
        gathers = new.parent == old
        return sum(
            value(arg, cell | {old: i})
            for i in range(old.size)
            if (in_band(new, cell[new], old, i) if gathers else in_band(old, i, new, cell[new]))
        )

    return value


def moves(name, legs, value, people):
    """Each move as (name, from, to, number)."""
    for leg in legs:
        pins = dict(leg.pins)
        axes = leg.source.axes if leg.source else [axis for axis in leg.target.axes if axis not in pins]
        for cell in cells(axes):
            origin = leg.source and key(leg.source, cell)
            number = value(leg.size, cell) * (1 if leg.kind == "total" else people[origin])
            yield name, origin, leg.target and key(leg.target, cell | pins), number


def ageing_moves(program, people, rate):
    axis = program.ageing.axis
    for compartment in program.compartments.values():
        for cell in cells(compartment.axes) if axis in compartment.axes else ():
            origin = key(compartment, cell)
            if cell[axis] + 1 < axis.size:
                yield "ageing", origin, key(compartment, cell | {axis: cell[axis] + 1}), rate * people[origin]
            elif not program.ageing.last_bin_keeps:
                yield "ageing", origin, None, rate * people[origin]


def apply(all_moves, book):
    for name, origin, destination, number in list(all_moves):
        book[name] += number
        if origin:
            book[origin] -= number
        if destination:
            book[destination] += number


def run(program, times, breaks=()):
    """At each time: people by (compartment, cell), people moved by flow or event, and ("lived", compartment)."""
    parameters = {name: parameter.value for name, parameter in program.parameters.items()}
    start, ageing = program.clock.start, program.ageing
    fixed = evaluator(parameters, start, {})
    people = {
        key(c, cell): fixed(c.initial, cell) for c in program.compartments.values() for cell in cells(c.axes)
    }
    places = list(people)
    tallies = [*program.flows, *program.events, "ageing", *(("lived", name) for name in program.compartments)]
    book = people | dict.fromkeys(tallies, 0.0)
    rate = ageing and ageing.speed / (ageing.axis.edges[1] - ageing.axis.edges[0])
    shifts = (
        np.arange(start + 1 / rate, max(times) + 1e-9, 1 / rate).tolist() if ageing and ageing.exact else []
    )
    happenings = [(fixed(time, {}), event) for event in program.events.values() for time in event.times]

    def slope(time, vector):
        now, change = dict(zip(book, vector, strict=True)), dict.fromkeys(book, 0.0)
        value = evaluator(parameters, time, now)
        for flow in program.flows.values():
            apply(moves(flow.name, flow.legs, value, now), change)
        if ageing and not ageing.exact:
            apply(ageing_moves(program, now, rate), change)
        for place in places:
            change["lived", place[0]] += now[place]
        return list(change.values())

    results, now = {}, start
    for stop in sorted({*times, *breaks, *shifts, *(time for time, _ in happenings)}):
        if stop > now:
            span = (now + 1e-12, stop - 1e-12)
            book |= zip(
                book, solve_ivp(slope, span, list(book.values()), rtol=1e-9, atol=1e-9).y[:, -1], strict=True
            )
        now = stop
        if stop in shifts:
            apply(ageing_moves(program, dict(book), 1), book)
        for event in (event for time, event in happenings if time == stop):
            before = dict(book)
            apply(moves(event.name, event.moves, evaluator(parameters, stop, before), before), book)
            for rescale in event.rescales:
                value = evaluator(parameters, stop, dict(book))
                for compartment, factor in rescale.factors:
                    for cell in cells(compartment.axes):
                        book[key(compartment, cell)] *= value(factor, cell)
        results[stop] = dict(book)
    return [results[time] for time in times]
