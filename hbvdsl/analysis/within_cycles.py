"""Warns of rates and weights that change inside a cycle, where an engine with cycles cannot see it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis, shape_of
from hbvdsl.ir.cycles import JUMPING, Cycles, correction_of, cycles_of
from hbvdsl.ir.expr import Expr, Level, names_in, walk
from hbvdsl.ir.individuals import TIME_IN_STATE, is_summed
from hbvdsl.ir.operations import apply, interpret
from hbvdsl.ir.program import Leg, Program
from hbvdsl.ir.reading import measures_in

# Shares of a cycle.
_INSIDE = (np.arange(10) + 0.5) / 10
_START, _JUST_AFTER, _JUST_BEFORE = 0.0, 1e-4, 1 - 1e-4
_MOST_CELLS, _MOST_CYCLES = 400_000, 2_000
# One cycle's chance is this far out, both as a share of itself and outright. Or all cycles' are, on average.
_FAR_OUT, _WORTH_TELLING, _FAR_OUT_OVERALL = 0.25, 0.02, 0.07


def stated_values(program: Program) -> dict[Expr, float]:
    """The parameters as the spec and the program's scenario have them."""
    known = {build.param(name): parameter.value for name, parameter in program.parameters.items()}
    settings = program.scenarios[program.scenario].settings if program.scenario else {}
    return known | {build.param(name): float(interpret(value, known)) for name, value in settings.items()}


def check(programs: Iterable[Program]) -> Iterator[Diagnostic]:
    seen = set()
    for program in programs:
        if not (cycles := cycles_of(program)) or cycles.count < 1:
            continue
        known = stated_values(program)

        def is_new(expr: Expr, known: Mapping[Expr, float] = known) -> bool:
            key = (expr, tuple(known[each] for each in walk([expr]) if each.op == "param"))
            was_seen = key in seen
            seen.add(key)
            return not was_seen and _reads_time(expr)

        for name, leg in ((flow.name, leg) for flow in program.flows.values() for leg in flow.legs):
            if leg.kind != "probability" and not leg.is_for_the_cycle and is_new(leg.size):
                yield from _check_rate(name, leg, Sampler(program, cycles, known))
        yield from _check_own_weights(program)
        for output in program.outputs.values() if correction_of(program) != "weights" else ():
            measures = [m for m in measures_in(output.undiscounted) if m.value.kind in ("integral", "flux")]
            for measure in measures:
                for weight in [w for _, _, w in measure.value.legs] or measure.args:
                    jumps = any(each.op in JUMPING and _reads_time(each) for each in walk([weight]))
                    if (
                        jumps
                        and is_new(weight)
                        and _is_misread(measure, weight, Sampler(program, cycles, known))
                    ):
                        message = (
                            f"a weight in `{output.name}` changes inside a cycle, or just after one starts"
                        )
                        hint = "change it where a cycle starts, with `<` or `>=`, or use shorter cycles"
                        yield Diagnostic("W1210", message, output.span, hint)


def _reads_time(expr: Expr) -> bool:
    return any(each in (build.TIME, TIME_IN_STATE) for each in walk([expr]))


class Sampler:
    """Evaluates with the compartments at their starting sizes, for someone who has not moved."""

    def __init__(self, program: Program, cycles: Cycles, known: Mapping[Expr, float]) -> None:
        self.program, self.cycles, self._known = program, cycles, known

    def __call__(
        self, expr: Expr, shares: list[float]
    ) -> tuple[Float[np.ndarray, " cycle"], Float[np.ndarray, "share cycle cell"]] | None:
        """Some cycles' starts, and the values that far through each. None if it reads an attribute."""
        nodes, cycles = walk([expr]), self.cycles
        if any(each.op == "input" and each is not TIME_IN_STATE and not is_summed(each) for each in nodes):
            return None
        widest = max(math.prod(shape_of(each.axes)) for each in nodes)
        count = min(cycles.count, _MOST_CYCLES, max(2, _MOST_CELLS // (widest * len(shares))))
        numbers = np.round(np.linspace(0, cycles.count - 1, count))
        elapsed = (np.add.outer(shares, numbers) * cycles.length).ravel()
        moment = Axis("a moment", ("",) * len(elapsed))
        values: dict[Expr, np.ndarray] = {}
        # Each node, as it is with `moment` for its first axis if it reads the time.
        timed: dict[Expr, Expr] = {}
        at_start = {**self._known, build.TIME: cycles.start}
        with np.errstate(all="ignore"):
            for each in nodes:
                args, inputs = tuple(timed[arg] for arg in each.args), [values[arg] for arg in each.args]
                moves = each in (build.TIME, TIME_IN_STATE) or any(moment in arg.axes for arg in args)
                timed[each] = replace(each, args=args, axes=(moment,) * moves + each.axes)
                if each.op == "state":
                    values[each] = np.maximum(
                        interpret(self.program.compartments[each.value].initial, at_start), 1
                    )
                elif not each.args:
                    values[each] = (
                        elapsed + cycles.start * (each is build.TIME) if moves else interpret(each, at_start)
                    )
                elif each.op == "lookup":
                    values[each] = each.value.values[
                        np.searchsorted(each.value.knots, inputs[0] + 1e-9, "right")
                    ]
                elif each.op in JUMPING and moves:
                    values[each] = _snapped(timed[each], inputs, cycles.length)
                else:
                    values[each] = np.asarray(
                        apply(replace(timed[each], op="mul") if is_summed(each) else timed[each], inputs)
                    )
        return cycles.start + numbers * cycles.length, values[expr].reshape(len(shares), count, -1)


def _snapped(expr: Expr, inputs: list[Float[np.ndarray, "..."]], length: float) -> Float[np.ndarray, "..."]:
    """As in the engines, rounding does not decide which side of a boundary a time is on."""
    slack = {"lt": 1e-6 * length, "le": -1e-6 * length, "floor": 1e-9}.get(expr.op, 0)
    return apply(expr, [inputs[0] + slack, *inputs[1:]])


def _check_rate(name: str, leg: Leg, sample: Sampler) -> Iterator[Diagnostic]:
    if not (found := sample(leg.size, [_START, *_INSIDE])):
        return
    starts, values = found
    used, mean = values[0], values[1:].mean(0)
    if not np.isfinite(values).all() or any(
        each.op == "eq" and _reads_time(each) for each in walk([leg.size])
    ):
        return
    gap = np.abs(used - mean)
    is_out = gap.sum(0) > _FAR_OUT_OVERALL * np.abs(mean).sum(0)
    if leg.kind == "rate" and not names_in([leg.size], "state"):
        chance, right = (-np.expm1(-np.maximum(each, 0) * sample.cycles.length) for each in (used, mean))
        missed = np.abs(chance - right)
        is_out |= ((missed > _FAR_OUT * np.maximum(chance, right)) & (missed > _WORTH_TELLING)).any(0)
    if is_out.any():
        shown = np.where(
            is_out, gap / np.maximum(np.maximum(np.abs(used), np.abs(mean)), 1e-300) * np.sqrt(gap), -1
        )
        k, cell = np.unravel_index(shown.argmax(), shown.shape)
        of_stay = TIME_IN_STATE in walk([leg.size])
        when = f"`time_in_state` {starts[k] - starts[0]:g}" if of_stay else f"time {starts[k]:g}"
        message = (
            f"the {leg.kind} of `{name}` changes greatly within a cycle: from {when} it averages "
            f"{mean[k, cell]:.3g}, but is read as {used[k, cell]:.3g}"
        )
        hint = "use shorter cycles, or give each cycle's `probability`. For a step, use `<` or `>=` at a boundary"
        yield Diagnostic("W1209", message, leg.span, hint)


def _is_misread(measure: Expr, weight: Expr, sample: Sampler) -> bool:
    correction = correction_of(sample.program)
    read = {"none": [_START], "end": [_JUST_BEFORE]}.get(correction, [_JUST_AFTER, _JUST_BEFORE])
    if measure.value.kind == "flux":
        read = [_START if correction == "none" else _JUST_AFTER]
    for jump in (each for each in walk([weight]) if each.op in JUMPING and each.op != "eq"):
        # The jumps alone are compared, since a correction already says how to treat what is smooth.
        if jump.level >= Level.TIME and _reads_time(jump) and (found := sample(jump, [*read, *_INSIDE])):
            used, mean = found[1][: len(read)].mean(0), found[1][len(read) :].mean(0)
            size = np.abs(mean).sum(0)
            if jump.op in ("lt", "le"):
                size = np.minimum(size, np.abs(1 - mean).sum(0))
            if (np.abs(used - mean).sum(0) > _FAR_OUT_OVERALL * size + 1e-9).any():
                return True
    return False


def _check_own_weights(program: Program) -> Iterator[Diagnostic]:
    horizon, clock = program.economics, program.clock
    if correction_of(program) == "weights" and (horizon.start, horizon.end) != (clock.start, clock.end):
        message = (
            "the horizon ends or starts inside the run, where it takes only half of a boundary's `weights`"
        )
        hint = "use `correction end`, `half_cycle` or `none`, or make `time` the same as the horizon"
        yield Diagnostic("W1211", message, program.engine.span, hint)
