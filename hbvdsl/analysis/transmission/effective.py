"""The effective reproduction number: the next-generation matrix in the population as the run has it.

Slopes will not do here, since one more case also adds to `N`. Each flow is restated as a rate for each infected
person, which reads the state as it stands, times those people.
"""

from __future__ import annotations

import functools
from dataclasses import replace

from hbvdsl.analysis.transmission.roles import Roles, ends
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, names_in
from hbvdsl.ir.program import Compartment, Leg, Program, latch_of

# The places of the arguments that an operation is linear in together.
_LINEAR = {"add": (0, 1), "div": (0,), "select": (1, 2)}
_LINEAR |= dict.fromkeys(("sum", "pick", "rename", "regroup", "shift"), (0,))


def per_case(program: Program, roles: Roles) -> tuple[Program, Roles, list[Compartment]]:
    """A program that is linear in the infected, and what to read from the true run for its other compartments."""
    infected = [program.compartments[name] for name in roles.infected]
    twins = [replace(each, name=f"{each.name} as it stands") for each in infected]
    standing = {each.state: twin.state for each, twin in zip(infected, twins, strict=True)}
    latches = [
        Compartment(latch_of(name).value, (), build.ZERO, event.span)
        for name, event in program.events.items()
        if event.trigger
    ]

    @functools.cache
    def linear(expr: Expr) -> Expr | None:
        if expr in standing or expr.equals(0):
            return expr
        if expr.op == "max" and any(arg.equals(0) for arg in expr.args):
            return linear(build.add(*expr.args))
        for places in [(1,), (0,)] if expr.op == "mul" else filter(None, [_LINEAR.get(expr.op)]):
            if all(linear(expr.args[i]) for i in places):
                args = (
                    linear(a) if i in places else build.substitute(a, standing)
                    for i, a in enumerate(expr.args)
                )
                return build.rebuild(expr, tuple(filter(None, args)))
        return None

    def restated(leg: Leg) -> Leg:
        amount = linear(leg.amount)
        if amount is None and leg.source and leg.source.state in standing:
            share = build.substitute(build.div(leg.amount, leg.source.state), standing)
            amount = build.mul(share, leg.source.state)
        if (
            amount is None
            and ends(leg)[1] in roles.infected
            and names_in([leg.amount], "state") & program.compartments.keys()
        ):
            hint = "write it as a rate for each infected person, times their number"
            raise error("E1306", "this flow is not in proportion to the number of infected", leg.span, hint)
        return replace(leg, kind="total", size=amount) if amount else leg

    others = [each for each in program.compartments.values() if each.name not in roles.infected]
    restated_program = replace(
        program,
        compartments={each.name: each for each in (*infected, *others, *twins, *latches)},
        flows={name: replace(f, legs=tuple(map(restated, f.legs))) for name, f in program.flows.items()},
    )
    # Roles are found with every event off, which may shut a leg that infects while one is on.
    new = {
        name: tuple(
            restated(leg)
            for leg in flow.legs
            if ends(leg)[0] not in roles.infected and ends(leg)[1] in roles.infected and linear(leg.amount)
        )
        for name, flow in program.flows.items()
        if name in roles.new or name in roles.imports
    }
    new = {
        name: legs
        for name, legs in new.items()
        if name in roles.new or any(not leg.size.equals(0) for leg in legs)
    }
    return restated_program, replace(roles, new=new), [*others, *infected, *latches]
