"""The period that a row of data is for, and warnings of periods that are probably not the ones meant."""

from __future__ import annotations

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import date, datetime, timedelta

from hbvdsl.data.rows import DataRow, Observed, Request, Timing
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.program import Clock, Observation
from hbvdsl.ir.reading import is_above_measures, measures_in

_FEWEST_ROWS = 3
_FEWEST_RISES = 30
_SLACK = 1e-9
_NEGLIGIBLE = 0.01
_SAY_WHICH = "say `each day` (or week, month or year) for new counts, or `cumulative` for totals so far"


def _is_over_a_period(output: Expr) -> bool:
    return any(measure.value.kind not in ("end", "start") for measure in measures_in(output))


def ends_of(timing: Timing, output: Expr) -> tuple[float | None, float | None]:
    """A row's time, and its end if it has one. A week or a month is a period only for a count."""
    return timing.period if timing.period and _is_over_a_period(output) else (timing.time, timing.end)


def check_within_run(observed: Observed, outputs: Sequence[Expr], clock: Clock) -> None:
    """A published series often starts before the run or goes on after it, which one message can say."""
    outside = []
    early: list[datetime | float] = []
    late: list[datetime | float] = []
    inside: list[datetime | float] = []
    for row, output in zip(observed.rows, outputs, strict=True):
        start, end = ends_of(row.timing, output)
        if start is None or row.timing.written is None:
            continue
        is_early, is_late = start < clock.start - _SLACK, (start if end is None else end) > clock.end + _SLACK
        (early if is_early else late if is_late else inside).append(row.timing.written)
        outside += [(row, start, end)] if is_early or is_late else []
    if not outside:
        return
    row, start, end = outside[0]
    period = f"{start:g}" if end is None else f"{start:g} to {end:g}"
    message = f"this row is for {period}, but the model runs from {clock.start:g} to {clock.end:g}"
    message += f" ({len(outside):,} rows lie outside the run)" * (len(outside) > 1)
    hint = "check that the times are in the model's unit"
    if inside and len({isinstance(each, datetime) for each in (*early, *inside, *late)}) == 1:
        tests = [f"{observed.time_header} >= {_literal(min(inside))}"] if early else []
        tests += [f"{observed.time_header} < {_literal(min(late))}"] if late else []
        hint = f"lengthen the run, or leave them out with `where {' and '.join(tests)}`"
    raise error("E0312", message, row.span, hint)


def check_earlier_totals(
    rows: Sequence[DataRow], output_of: Callable[[str | None], Expr | None], clock: Clock
) -> Iterator[Diagnostic]:
    """A published running total includes the cases before the run, which the model's count does not."""
    series: dict[str | None, list[DataRow]] = defaultdict(list)
    for row in rows:
        if row.timing.time is not None and row.timing.time <= clock.end + _SLACK and not row.cohort:
            series[row.outcome].append(row)
    for outcome, own in series.items():
        output = output_of(outcome)
        if output is None or not _only_grows(output):
            continue
        has_head_start = output.op == "add" and any(each.level < Level.WINDOW for each in output.args)
        before = [
            row for row in own if row.timing.time is not None and row.timing.time <= clock.start + _SLACK
        ]
        last = max(before, key=lambda row: (row.timing.time, row.value), default=None)
        if last and not has_head_start and last.value > _NEGLIGIBLE * max(row.value for row in own):
            message = (
                f"the totals include {last.value:,.9g} from before the run, which the model does not count"
            )
            hint = f"start the run earlier, or add `+ {last.value:.9g}` to the output"
            if len({row.strata for row in own}) > 1:
                hint = "start the run earlier, or observe the new counts"
            yield Diagnostic("W0439", message, last.span, hint)


def _literal(time: datetime | float) -> str:
    return f"{time:%Y-%m-%d}" if isinstance(time, datetime) else repr(float(time)).removesuffix(".0")


def check_periods(
    rows: Sequence[Observation], request: Request, clock: Clock, span: Span
) -> Iterator[Diagnostic]:
    series: dict[Hashable, list[Observation]] = defaultdict(list)
    for row in rows:
        series[row.outcome, row.window.strata, row.window.cohort, row.window.closed].append(row)
    found: dict[tuple[str, str], Diagnostic] = {}
    for unsorted in series.values():
        ordered = sorted(unsorted, key=lambda row: row.window.end)
        if doubt := next(_doubts(ordered, request, clock), None):
            found.setdefault((doubt.code, ordered[0].outcome), doubt)
    yield from found.values()
    is_counted = request.each or request.cases_by is not None
    if (
        is_counted
        and series
        and not any(_is_over_a_period(first.window.output) for first, *_ in series.values())
    ):
        message = f"the rows are for periods, but `{rows[0].outcome}` is read at a moment"
        hint = "for new cases, observe an output such as `count(infection)`. For a number at one time, leave out `each`"
        yield Diagnostic("W0439", message, span, hint)


def _doubts(rows: list[Observation], request: Request, clock: Clock) -> Iterator[Diagnostic]:
    """The most specific comes first."""
    first, window = rows[0], rows[0].window
    is_series = len(rows) >= _FEWEST_ROWS and _only_grows(window.output)
    if request.cases_by is not None or not _is_over_a_period(window.output):
        return
    if window.closed or (request.cumulative and window.start == rows[-1].window.start):
        yield from _falling_totals(rows) if is_series else ()
        # A cohort is followed from its start, so its counts have one plain meaning.
        if not request.cumulative and window.cohort is None:
            message = (
                f"`{first.outcome}` has no period, so each row is read as cumulative: a total since the start"
            )
            yield Diagnostic("W0439", message, first.span, _SAY_WHICH)
    elif len(rows) > 1 and _only_grows(window.output):
        yield from _spacing(rows, request.each) if request.each else _gaps(rows, clock)
        yield from _rising_counts(rows)
    elif _only_grows(window.output) and not request.each:
        yield from _lone_period(first, clock)


def _only_grows(output: Expr) -> bool:
    """Whether it is a sum of counts or of person-time, with nothing taken away."""

    def keeps_growing(each: Expr) -> bool:
        if each.op == "measure":
            return each.value.kind not in ("end", "start")
        if each.level == Level.WINDOW:
            return each.op in ("add", "mul", "delayed") or (
                each.op == "div" and each.args[1].level < Level.WINDOW
            )
        return each.op != "const" or bool(each.value >= 0)

    return output.level == Level.WINDOW and all(map(keeps_growing, walk([output], is_above_measures)))


def _falling_totals(rows: list[Observation]) -> Iterator[Diagnostic]:
    peak = max(rows, key=lambda row: row.value)
    for row in rows:
        if row.window.end > peak.window.end and row.value < peak.value / 2:
            message = (
                f"`{row.outcome}` is read as a running total, but falls from {peak.value:g} to {row.value:g}"
            )
            hint = "if each row is for one period, say `each day` (or week, month or year), or give its `time_end`"
            yield Diagnostic("W0511", message, row.span, hint)
            return


def _rising_counts(rows: list[Observation]) -> Iterator[Diagnostic]:
    """New cases come and go. What never falls, and levels off, is a running total."""
    rises = [later.value - row.value for row, later in itertools.pairwise(rows)]
    # Published totals are now and then corrected downwards.
    corrections = sum(rise < 0 for rise in rises)
    keeps_rising = corrections <= len(rises) // 50 and min(rises) >= -0.05 * rows[-1].value
    if sum(rise > 0 for rise in rises) >= _FEWEST_RISES and keeps_rising and rises[-1] < max(rises) / 2:
        how_often = "hardly ever" if corrections else "never"
        message = f"`{rows[0].outcome}` is read as a count for each period, but {how_often} falls in {len(rows):,} rows"
        yield Diagnostic(
            "W0439", message, rows[0].span, "if these are totals so far, say `cumulative`, and no `each`"
        )


def _spacing(rows: list[Observation], unit: str) -> Iterator[Diagnostic]:
    """Daily rows read as weeks overlap, and weekly rows read as days leave gaps."""
    periods = sorted({(row.window.start, row.window.end) for row in rows})
    steps = [(later[0] - start) / (end - start) for (start, end), later in itertools.pairwise(periods)]
    if len(steps) < _FEWEST_ROWS - 1:
        return
    usual = statistics.median(steps)  # Some rows may be missing.
    is_regular = usual < 1.15 * min(steps)
    if usual < 0.9 or (is_regular and min(steps) > (2.8 if unit == "month" else 3.9)):
        message = f"the rows of `{rows[0].outcome}` are `each {unit}`, but are {min(steps):.3g} {unit}s apart"
        hint = "check the period. If some periods were not observed, give each row's end in `time_end` or `date_end`"
        yield Diagnostic("W0439", message, rows[0].span, hint)


def _gaps(rows: list[Observation], clock: Clock) -> Iterator[Diagnostic]:
    """Periods typed as Monday to Sunday each miss their last day."""
    step = 1 / DAYS_IN[clock.unit] if clock.start_date and clock.unit else 1
    if len(rows) < _FEWEST_ROWS and not clock.start_date:
        return
    gaps = (later.window.start - row.window.end for row, later in itertools.pairwise(rows))
    if all(math.isclose(gap, step, rel_tol=0.01) for gap in gaps):
        unit = "day" if clock.start_date else clock.unit or "unit of time"
        message = f"one {unit} is left out between each period of `{rows[0].outcome}` and the next"
        hint = (
            "an end is not part of its period: give the next one's start, or say `each week` or `each month`"
        )
        yield Diagnostic("W0512", message, rows[0].span, hint)


def _lone_period(row: Observation, clock: Clock) -> Iterator[Diagnostic]:
    """With no neighbours to tell by, a period that is a day short of whole weeks or months has lost that day."""
    days = [
        (time - clock.start) * DAYS_IN[clock.unit or "day"] for time in (row.window.start, row.window.end)
    ]
    if not clock.start_date or days[1] + 2 > (date.max - clock.start_date).days:
        return
    start, after = (clock.start_date + timedelta(round(each)) for each in (days[0], days[1] + 1))
    if start < after - timedelta(1) and ((after - start).days in (7, 14, 28) or start.day == after.day == 1):
        message = f"the period of `{row.outcome}` stops before {after - timedelta(1)}, which it leaves out"
        yield Diagnostic(
            "W0512", message, row.span, f"an end is not part of its period: to include that day, give {after}"
        )
