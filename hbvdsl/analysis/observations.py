"""`observe`, `distance` and `require`: how rows of data meet the model's outputs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from hbvdsl.analysis import percentages, selection, sources, structure, tables
from hbvdsl.analysis.arguments import in_position
from hbvdsl.analysis.names import named
from hbvdsl.analysis.outputs import windowed
from hbvdsl.analysis.overriding import likelihood_lines
from hbvdsl.analysis.periods import check_earlier_totals, check_periods, check_within_run, ends_of
from hbvdsl.analysis.scope import TOP, AlreadyReported, Context, Scope
from hbvdsl.analysis.values import constant, setting
from hbvdsl.data.observations import read_observations
from hbvdsl.data.rows import DataRow, Observed, Request
from hbvdsl.data.time_columns import NAME_THE_TIMES
from hbvdsl.data.where import Comparison
from hbvdsl.diagnostics import Diagnostic, HbvError, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.expr import Expr, Level, names_in, walk
from hbvdsl.ir.priors import LIKELIHOODS, Distribution
from hbvdsl.ir.program import Cohort, Observation, Output, Requirement
from hbvdsl.ir.reading import is_above_measures, measures_in
from hbvdsl.ir.windows import Window, on_bins
from hbvdsl.syntax.tree import Node, Word

_WIDTH_OF_95_PERCENT = 2 * 1.959963984540054
_DEFAULTS = {"exposure": 1.0, "df": 4.0}
_USUAL_COLUMNS = ("n", "events", "person_years", "ci_low", "ci_high", "interval")
_MOST_ROW_ERRORS = 10
OBSERVED, PREDICTED, WEIGHT = (build.column(name) for name in ("observed", "predicted", "weight"))


def read_distance(scope: Scope) -> Expr:
    node = scope.declarations.single.get("distance")
    if node:
        names = {column.value: column for column in (OBSERVED, PREDICTED, WEIGHT)}
        return setting(scope, node.parts[0], Context(names=names))
    gap = build.div(
        build.sub(OBSERVED, PREDICTED), build.mul(build.const(0.5), build.add(OBSERVED, PREDICTED))
    )
    return build.mul(WEIGHT, gap, gap)


def _outcome(scope: Scope, word: Word, outputs: Mapping[str, Output]) -> Expr:
    """An output, or else the people in a compartment or group."""
    if word.text in outputs:
        return outputs[word.text].expr
    if scope.kind_of(word.text) == "output":
        raise AlreadyReported
    if not structure.is_set(scope, word.text):
        names = [node.name for node in scope.declarations.of_kind("output", "compartment", "group")]
        raise error("E0310", f"the model has no output `{word.text}`", word.span, suggest(word.text, names))
    return windowed(named(scope, word, TOP), word.span)


def read_all(
    scope: Scope, axes: Mapping[str, Axis], outputs: Mapping[str, Output], cohorts: Mapping[str, Cohort]
) -> tuple[tuple[Observation, ...], int]:
    """Every `observe`'s rows, and how many were skipped for being blank."""
    nodes = scope.declarations.of_kind("observe")
    files = [scope.attempt(read_observe, scope, node, axes, outputs, cohorts) or ([], 0) for node in nodes]
    return tuple(row for rows, _ in files for row in rows), sum(blanks for _, blanks in files)


def read_observe(
    scope: Scope,
    node: Node,
    axes: Mapping[str, Axis],
    outputs: Mapping[str, Output],
    cohorts: Mapping[str, Cohort],
) -> tuple[list[Observation], int]:
    request = sources.read_request(scope, node, axes)
    if node not in scope.files.read:
        path = tables.data_file(scope, node.parts[0])
        scope.files.read[node] = read_observations(
            path, axes=axes, clock=scope.clock, span=node.parts[0].span, request=request
        )
    observed: Observed = scope.files.read[node]
    rows = observed.rows
    scope.report(*observed.warnings)
    in_file = {"observed", "predicted", *(name for row in rows for name in row.cells)}
    columns = {"weight", *_USUAL_COLUMNS, *in_file}
    context = Context(
        names={name: build.column(name) for name in columns if name not in scope.declarations.values}
    )
    lines: list[tuple[set[str], Distribution, set[str]]] = []
    for line in likelihood_lines(node):
        for word in line.parts[0].parts:
            if word.text != "otherwise":
                _outcome(scope, word, outputs)
        for each in (each for each in line.parts[2].descendants() if each.kind == "name"):
            if each.name in in_file and scope.kind_of(each.name) in ("param", "let"):
                message = f"`{each.name}` is both a column of the data and a name in the spec"
                raise error("E0201", message, each.span, f"rename one of them, or say `ignoring {each.name}`")
        likelihood = _likelihood(scope, line, context)
        lines.append(
            ({word.text for word in line.parts[0].parts}, likelihood, names_in(likelihood.args, "column"))
        )
    listed = {name for names, _, _ in lines for name in names} - {"otherwise"}
    spellings = {
        each.name.lower(): each.name for each in scope.declarations.of_kind("compartment", "group", "output")
    }

    @functools.cache
    def outcome_of(written: str | None) -> tuple[str, Expr]:
        span = next(row.span for row in rows if row.outcome == written)
        if written is None and len(listed) != 1:
            hint = "or name one outcome in `observe`, or one for each column, as in `column NAME as OUTCOME`"
            raise error("E0310", "the file needs an `outcome` column", span, hint)
        name = written or next(iter(listed))
        name = name if name in scope.declarations.values else spellings.get(name.lower(), name)
        return name, _outcome(scope, Word(name, span), outputs)

    def read(row: DataRow) -> Observation:
        name, output = outcome_of(row.outcome)
        window = _window(scope, row, output, axes, cohorts)
        candidates = [(each, needs) for names, each, needs in lines if name in names or "otherwise" in names]
        likelihood, cells = _first_that_applies(row, name, candidates)
        return Observation(
            row.id, name, window, row.value, row.weight, row.interval, likelihood, cells, row.source, row.span
        )

    check_within_run(observed, [outcome_of(row.outcome)[1] for row in rows], scope.clock)
    observations = []
    before = len(scope.diagnostics)
    for row in rows:
        if observation := scope.attempt(read, row):
            observations.append(observation)
        elif len(scope.diagnostics) - before >= _MOST_ROW_ERRORS:
            break
        elif row.timing.time is None and all(each.timing.time is None for each in rows):
            break  # The column is missing, and once is enough to say so.
    if len(observations) == len(rows) and observed.has_a_column_for_each:
        for name in sorted(listed - {row.outcome for row in observations}):
            message = f"no column of `{node.name}` is read as `{name}`"
            raise error("E0405", message, node.parts[0].span, f"name one, with `column NAME as {name}`")
    scope.report(*check_periods(observations, request, scope.clock, node.parts[0].span))
    said = {outcome_of(row.outcome)[0] for row in rows if row.is_percentage}
    scope.report(*percentages.check_rows(observations, said))
    written = {row.outcome for row in rows}
    output_of = {each: outcome_of(each)[1] for each in written}.get
    scope.report(*_of_counts_and_ratios(observed, output_of))
    if request.cumulative:
        scope.report(
            *check_earlier_totals(_from_the_first(scope, node, axes, request), output_of, scope.clock)
        )
    return observations, observed.blanks


def _of_counts_and_ratios(
    observed: Observed, output_of: Callable[[str | None], Expr | None]
) -> Iterator[Diagnostic]:
    """Only the model knows which outcomes add up over people."""

    @functools.cache
    def is_ratio(outcome: str | None) -> bool:
        output = output_of(outcome)
        parts = walk([output], is_above_measures) if output else ()
        return any(each.op == "div" and each.args[1].level == Level.WINDOW for each in parts)

    yield from (warning for row, warning in observed.if_counts if not is_ratio(row.outcome))
    if row := next((row for row in observed.rows if row.is_sum and is_ratio(row.outcome)), None):
        hint = "choose one row with `where`, or add up counts with `column NAME out of NAME`"
        yield Diagnostic("W0441", "`summed` adds up the values of an outcome that is a ratio", row.span, hint)


def _from_the_first(scope: Scope, node: Node, axes: Mapping[str, Axis], request: Request) -> list[DataRow]:
    """The rows, with those that `where` leaves out for being early."""
    tests = tuple(t for t in request.source.tests if not (isinstance(t, Comparison) and t.sign[0] == ">"))
    reading = node if tests == request.source.tests else (node, "from the first")
    if reading not in scope.files.read:
        try:
            scope.files.read[reading] = read_observations(
                tables.data_file(scope, node.parts[0]),
                axes=axes,
                clock=scope.clock,
                span=node.parts[0].span,
                request=replace(request, source=replace(request.source, tests=tests)),
            )
        except HbvError:  # The fault is in a row that the spec does not want.
            scope.files.read[reading] = scope.files.read[node]
    return scope.files.read[reading].rows


def _likelihood(scope: Scope, line: Node, context: Context) -> Distribution:
    family = line.parts[1]
    if family.text not in LIKELIHOODS:
        raise error(
            "E0210", f"unknown likelihood `{family.text}`", family.span, suggest(family.text, LIKELIHOODS)
        )
    names = LIKELIHOODS[family.text]
    given = in_position(Node("call", line.parts[1:], line.span), names)
    for name in names:
        if name not in given and name not in _DEFAULTS:
            raise error(
                "E0206",
                f"`{family.text}` needs its `{name}`",
                family.span,
                f"write `{family.text}({', '.join(names)})`",
            )
    return Distribution(
        family.text,
        tuple(setting(scope, given[n], context) if n in given else build.const(_DEFAULTS[n]) for n in names),
    )


def _first_that_applies(
    row: DataRow, name: str, candidates: list[tuple[Distribution, set[str]]]
) -> tuple[Distribution | None, dict[str, float]]:
    cells = {**row.cells, "observed": row.value, "weight": row.weight}
    cause = ""
    for likelihood, needs in candidates:
        on_logs = likelihood.family == "LogNormal"
        cells.pop("interval", None)
        if row.interval and row.interval[0] < row.interval[1] and (row.interval[0] > 0 or not on_logs):
            low, high = map(math.log, row.interval) if on_logs else row.interval
            cells["interval"] = (high - low) / _WIDTH_OF_95_PERCENT
        if missing := sorted(needs - {"predicted"} - cells.keys()):
            cause = f"`{likelihood.family}` needs `{missing[0]}`, which this row lacks"
        elif (
            "Binomial" in likelihood.family
            and likelihood.family != "NegativeBinomial"
            and not 0 <= row.value <= 1
        ):
            raise error(
                "E0311",
                f"{row.value:g} is not a proportion",
                row.span,
                "for percentages, add `in percent`. For counts, write `column NAME out of NAME`",
            )
        elif (
            row.value <= 0
            if on_logs
            else row.value < 0 and likelihood.family in ("Poisson", "NegativeBinomial", "RoundedNormal")
        ):
            cause = f"`{likelihood.family}` cannot give {row.value:g}"
            cause += ": `where` can leave out a correction, as in `where NAME >= 0`" * (row.value < 0)
        elif empty := [a.value for a in likelihood.args if a.op == "column" and cells.get(a.value, 1) <= 0]:
            cause = f"`{empty[0]}` must be more than 0"
        else:
            return likelihood, cells
    if candidates:
        raise error("E0311", f"no likelihood applies to this row of `{name}`", row.span, cause)
    return None, cells


def _window(
    scope: Scope, row: DataRow, output: Expr, axes: Mapping[str, Axis], cohorts: Mapping[str, Cohort]
) -> Window:
    cohort = None
    if row.cohort:
        cohort = (
            row.cohort if row.cohort in cohorts else {c.lower(): c for c in cohorts}.get(row.cohort.lower())
        )
        if cohort is None and row.cohort in scope.declarations.cohorts:
            raise AlreadyReported
        if cohort is None:
            raise error(
                "E0310", f"the model has no cohort `{row.cohort}`", row.span, suggest(row.cohort, cohorts)
            )
    first = cohorts[cohort].start if cohort else scope.clock.start
    measures = measures_in(output)
    time, time_end = ends_of(row.timing, output)
    if time is None and any(m.args[0].level > Level.PARAM or m.value.kind != "end" for m in measures):
        hint = NAME_THE_TIMES
        raise error("E0312", "this row has no time, but its outcome changes with time", row.span, hint)
    start = time if time is not None and time_end is not None else first
    end = next(each for each in (time_end, time, first) if each is not None)
    if not first - 1e-9 <= start <= end + 1e-9 or end > scope.clock.end + 1e-9:
        owner = f"the cohort `{cohort}`" if cohort else "the model"
        period = f"{start:g} to {end:g}" if time_end is not None else f"{end:g}"
        raise error(
            "E0312",
            f"this row is for {period}, but {owner} runs from {first:g} to {scope.clock.end:g}",
            row.span,
        )
    strata = on_bins(row.strata, axes)
    people = [m for m in measures if m.args[0].level >= Level.STATE]
    for name, shares in strata:
        if people and min(shares) < 1 and all(axes[name] not in m.args[0].axes for m in people):
            raise error(
                "E0312",
                f"this row is for some of `{name}`, but its outcome is not split by `{name}`",
                row.span,
            )
    return Window(
        output,
        max(start, first),
        min(max(end, first), scope.clock.end),
        strata,
        cohort,
        closed=time_end is None and row.timing.closed,
    )


def read_requirement(
    scope: Scope, node: Node, axes: Mapping[str, Axis], outputs: Mapping[str, Output]
) -> Requirement:
    place, *numbers = node.parts
    time, low, high = (constant(scope, number) for number in numbers)
    if not scope.clock.start <= time <= scope.clock.end or not low < high:
        raise error("E0208", "the time must lie within the model's, and the bounds must rise", node.span)
    strata = []
    for selector in place.parts[1].parts if place.parts[1] else ():
        mask = selection.select(scope, [selector], TOP).mask
        if mask.op != "const" or len(mask.axes) != 1:
            raise error("E0208", "each selector here must be a fixed part of one axis", selector.span)
        strata.append((mask.axes[0].name, tuple(mask.value.tolist())))
    window = Window(_outcome(scope, place.parts[0], outputs), scope.clock.start, time)
    text = f"{place.name} at {time:g} between {low:g} and {high:g}"
    return Requirement(text, replace(window, strata=on_bins(tuple(strata), axes)), low, high)
