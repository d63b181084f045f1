"""Fixed stays, for a matrix that needs only the mean time in each compartment and the share that takes each exit."""

from __future__ import annotations

from dataclasses import replace

from hbvdsl.diagnostics import error
from hbvdsl.ir import build, pasts
from hbvdsl.ir.program import Leg, Program


def with_stays_as_rates(program: Program) -> Program:
    """Beside other exits at the rate m, a stay of length T has the same of both as the rate m / (exp(m T) - 1)."""

    def restated(leg: Leg) -> Leg:
        if pasts.pasts_in([leg.size]):
            hint = "for a latent period write `after`. For behaviour, use a variant of the spec with no delay"
            raise error(
                "E1304", "`r0` needs rates that read the present, and this is delayed", leg.span, hint
            )
        if not (leg.source and (end := pasts.ending_of(leg))):
            return leg
        hazard = build.mul(pasts.other_exits(program, leg.source), end.args[0])
        share = build.choose(
            build.operate("lt", hazard, build.const(1e-5)),
            build.sub(build.ONE, build.div(hazard, build.const(2))),
            build.div(hazard, build.sub(build.operate("exp", hazard), build.ONE)),
        )
        rate = build.div(share, end.args[0])
        return replace(leg, size=build.mul(build.substitute(leg.size, {end: build.ONE}), rate))

    flows = {name: replace(f, legs=tuple(map(restated, f.legs))) for name, f in program.flows.items()}
    return replace(program, flows=flows)
