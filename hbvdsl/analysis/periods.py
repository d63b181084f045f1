"""Warns of rows of data whose periods are probably not the ones that were meant."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.program import Clock, Observation
from hbvdsl.ir.reading import is_above_measures

_FEWEST_ROWS = 3


def check_periods(rows: Iterable[Observation], clock: Clock) -> Iterator[Diagnostic]:
    series: dict[Hashable, list[Observation]] = defaultdict(list)
    for row in rows:
        series[row.outcome, row.window.strata, row.window.cohort, row.window.closed].append(row)
    for unsorted in series.values():
        first, *_ = ordered = sorted(unsorted, key=lambda row: row.window.end)
        if len(ordered) >= _FEWEST_ROWS and _only_grows(first.window.output):
            yield from _falling_totals(ordered) if first.window.closed else _gaps(ordered, clock)


def _only_grows(output: Expr) -> bool:
    """Whether it is a sum of counts or of person-time, with nothing taken away."""

    def keeps_growing(each: Expr) -> bool:
        if each.op == "measure":
            return each.value.kind not in ("end", "start")
        if each.level == Level.WINDOW:
            return each.op in ("add", "mul") or (each.op == "div" and each.args[1].level < Level.WINDOW)
        return each.op != "const" or bool(each.value >= 0)

    return output.level == Level.WINDOW and all(map(keeps_growing, walk([output], is_above_measures)))


def _falling_totals(rows: list[Observation]) -> Iterator[Diagnostic]:
    peak = max(rows, key=lambda row: row.value)
    for row in rows:
        if row.window.end > peak.window.end and row.value < peak.value / 2:
            message = (
                f"`{row.outcome}` is read as a running total, but falls from {peak.value:g} to {row.value:g}"
            )
            hint = "if each row is for one period, give its end in a column such as `time_end` or `date_end`"
            yield Diagnostic("W0511", message, row.span, hint)
            return


def _gaps(rows: list[Observation], clock: Clock) -> Iterator[Diagnostic]:
    """Periods typed as Monday to Sunday each miss their last day."""
    step = 1 / DAYS_IN[clock.unit] if clock.start_date and clock.unit else 1
    gaps = (later.window.start - row.window.end for row, later in itertools.pairwise(rows))
    if all(math.isclose(gap, step, rel_tol=0.01) for gap in gaps):
        unit = "day" if clock.start_date else clock.unit or "unit of time"
        message = f"one {unit} is left out between each period of `{rows[0].outcome}` and the next"
        hint = "an end is not part of its period, so give the next period's start as the end"
        yield Diagnostic("W0512", message, rows[0].span, hint)
