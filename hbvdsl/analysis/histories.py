"""What a model with fixed delays cannot also have."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir import build, pasts
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.program import Compartment, Program
from hbvdsl.ir.records import records_in

_IN_STAGES = "write `after Gamma(mean = ..., shape = 50)`, whose sd is a seventh of its mean"
_CHANGING = "who has a stay may depend on strata, but cannot change during the run"
_MOMENTS = 1000


def check(program: Program, known: Mapping[Expr, float]) -> Iterator[Diagnostic]:
    spans = {name: each.span for name, each in program.flows.items()}
    spans |= {name: each.span for name, each in program.events.items()}
    steering = pasts.looking_back(program)
    reading = [name for name, each in program.outputs.items() if pasts.pasts_in([each.expr])]
    spans |= {name: program.outputs[name].span for name in reading if name not in steering}
    for cohort in program.cohorts.values():
        if pasts.pasts_in(cohort.initial.values()):
            yield Diagnostic("E0320", "a cohort cannot start from a delayed value", cohort.span)
        if steering and cohort.start > program.clock.start:
            message = f"a cohort that starts late would lack the history that `{steering[0]}` needs"
            yield Diagnostic("E0320", message, cohort.span, f"start it with the run, or {_IN_STAGES}")
    if program.engine.name != "ode":
        for name in (*steering, *reading):
            message = f"`{name}` needs the run's history, which only the ODE engine keeps"
            hint = "with cycles, an output may be delayed by a fixed number of whole cycles"
            yield Diagnostic("E0320", message, spans[name], hint)
        return
    for name in (*steering, *reading)[:1] if program.equilibrium else ():
        message = f"`{name}` needs the run's history, which `start at equilibrium` does not keep"
        yield Diagnostic("E0320", message, spans[name], "start the run earlier instead, and let it settle")
    for name in reading:
        peaks = [each for each in records_in([program.outputs[name].expr]) if each.value != "first_time"]
        if pasts.pasts_in(peaks):
            hint = "take the peak of the value itself, and add the delay to its time"
            yield Diagnostic("E0320", "the peak of a delayed value cannot be located", spans[name], hint)
    for home, ends in pasts.fixed_stays(program).items():
        yield from _check_stay(program, home, build.add(*ends.values()), known)


def _check_stay(
    program: Program, home: Compartment, share: Expr, known: Mapping[Expr, float]
) -> Iterator[Diagnostic]:
    legs = [leg for leg in pasts.flowing(program) if leg.source == home]
    span = next(leg.span for leg in legs if pasts.ending_of(leg))
    others = [leg for leg in legs if not (pasts.ending_of(leg) or leg.size.equals(0))]
    moves = [leg for event in program.events.values() for leg in event.moves if leg.source == home]
    if program.ageing and program.ageing.axis in home.axes:
        yield Diagnostic("E0319", f"people cannot age during a fixed stay in `{home.name}`", span, _IN_STAGES)
    for leg in (*others, *moves):
        if leg.target == home:
            message = f"people cannot change stratum during a fixed stay in `{home.name}`"
            yield Diagnostic("E0319", message, leg.span, _IN_STAGES)
        elif leg.stay:
            message = f"a gamma stay cannot compete with the fixed stay in `{home.name}`"
            yield Diagnostic("E0319", message, leg.span, _IN_STAGES)
    if share.level > Level.TIME:
        yield Diagnostic("E0319", _CHANGING, span)
        return
    times = np.linspace(program.clock.start, program.clock.end, _MOMENTS if share.level == Level.TIME else 1)
    shares = np.array([interpret(share, {**known, build.TIME: time}) for time in times])
    if np.ptp(shares, axis=0).max() > 1e-5:
        yield Diagnostic("E0319", _CHANGING, span)
    elif shares.max() > 1 + 1e-5:
        hint = "if one stay ends in several ways, give each a `fraction` in one flow"
        yield Diagnostic("E0319", f"the same people in `{home.name}` have two fixed stays", span, hint)
    elif np.abs(shares - np.round(shares)).max() > 1e-5:
        yield Diagnostic("E0319", "a fixed stay must be for whole strata", span, "cut at the edge of a bin")
