"""The clock, axes, compartments and groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from hbvdsl import limits
from hbvdsl.analysis import dates
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.values import check_size, constant
from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir.axes import DAYS_IN, Axes, Axis, in_order
from hbvdsl.ir.program import Ageing, Clock
from hbvdsl.syntax.tree import Node, Word

AXIS_KINDS = ("categories", "bins", "bands")
SET_KINDS = ("compartment", "group", "copy")
_AXIS_OPTIONS = ("ageing continuous", "ageing yearly", "ageing exact", "open ended")


def unit_named(word: Word) -> str:
    unit = word.text.removesuffix("s")
    if unit not in DAYS_IN:
        raise error("E0207", f"`{word.text}` is not a unit of time", word.span, suggest(unit, DAYS_IN))
    return unit


def length_of(unit: Word, model_unit: str | None) -> float:
    """One `unit`, in the model's unit."""
    if model_unit is None:
        hint = "end the `time` line with one, as in `time 0 to 120 days`"
        raise error("E0207", "the model has no unit of time to convert to", unit.span, hint)
    return DAYS_IN[unit_named(unit)] / DAYS_IN[model_unit]


def read_clock(scope: Scope, node: Node) -> Clock:
    start_node, end_node, date = node.parts
    length = end_node.parts[1] if end_node.kind == "negative" else end_node
    unit = unit_named(length.parts[1]) if length.kind == "duration" else None
    if date and start_node.kind == "date":
        raise error("E0201", "the date of the first time is given twice", date.span)
    last = end_node.parts[0] if unit and length is end_node and end_node.parts[0].kind == "date" else end_node
    if start_node.kind == "date":
        first, unit = dates.date_of(start_node.name, start_node.span), unit or "day"
        clock = Clock(dates.decimal_year(first), 0, unit) if unit == "year" else Clock(0, 0, unit, first)
    else:
        start = constant(scope, start_node, Context(unit=unit))
        unit = unit or ("day" if date and last.kind == "date" else None)
        clock = Clock(start, start, unit, dates.date_of(date.text, date.span) if date else None)
    if last.kind == "date":
        end = dates.time_of(last.name, clock, 1, last.span)
    else:
        end = constant(scope, last, Context(unit=unit))
        # After a date, `to 10 years` is a length and `to 2030 years` is a year.
        end += clock.start if start_node.kind == "date" and end < 1000 else 0
    if not clock.start < end:
        raise error(
            "E0208", f"time runs from {clock.start:g} to {end:g}", node.span, "it must end after it starts"
        )
    if date and not unit:
        raise error("E0207", "a model that starts at a date needs a unit of time", node.span)
    return replace(clock, end=end)


def axis_named(scope: Scope, name: Word) -> Axis:
    node = scope.find(name, AXIS_KINDS, "an axis")
    read = {"categories": _categories, "bins": _bins, "bands": _bands}[node.kind]
    return scope.once(("axis", name.text), name, lambda: read(scope, node))


def distinct(words: Sequence[Word]) -> tuple[str, ...]:
    labels: dict[str, None] = {}
    for word in words:
        if word.text in labels:
            raise error("E0201", f"`{word.text}` is listed twice", word.span)
        labels[word.text] = None
    return tuple(labels)


def _categories(scope: Scope, node: Node) -> Axis:
    return Axis(node.name, distinct(node.parts[1].parts))


def _options(node: Node) -> list[str]:
    options = [
        " ".join(word.text for word in option.parts).replace("aging", "ageing") for option in node.parts[5:]
    ]
    for text, option in zip(options, node.parts[5:], strict=True):
        if text not in _AXIS_OPTIONS:
            raise error("E0301", f"unknown option `{text}`", option.span, suggest(text, _AXIS_OPTIONS))
    return options


def _bins(scope: Scope, node: Node) -> Axis:
    _, first, last, width, unit_word = node.parts[:5]
    ages = any(option.startswith("ageing") for option in _options(node))
    unit = unit_named(unit_word) if unit_word else "year" if ages or node.name == "age" else None
    if first.kind == "edges":
        return _uneven_bins(scope, node, unit)
    low = float(first.parts[0].text)
    high, step = (constant(scope, n, Context(unit=unit)) for n in (last, width))
    count = (high - low) / step if step > 0 else 0
    if count > limits.AXIS_BINS:
        raise error("E0103", f"an axis may have at most {limits.AXIS_BINS:,} bins", node.span)
    if not count >= 1 or abs(count - round(count)) > 1e-6:
        raise error("E0301", f"steps of {step:g} do not lead from {low:g} to {high:g}", width.span)
    edges = tuple(round(low + i * step, 12) for i in range(round(count) + 1))
    return Axis(node.name, tuple(f"{edge:.10g}" for edge in edges[:-1]), edges, unit=unit)


def _uneven_bins(scope: Scope, node: Node, unit: str | None) -> Axis:
    _, listed, last, width = node.parts[:4]
    if width:
        raise error("E0301", "give a list of edges or a `step`, not both", width.span)
    edges = (*(float(each.name) for each in listed.parts), constant(scope, last, Context(unit=unit)))
    for low, high, part in zip(edges, edges[1:], (*listed.parts[1:], last), strict=False):
        if not high - low > 1e-9 * abs(low):
            raise error("E0301", f"edges must rise, but {high:g} follows {low:g}", part.span)
    return Axis(node.name, tuple(f"{edge:.10g}" for edge in edges[:-1]), edges, unit=unit)


def _bands(scope: Scope, node: Node) -> Axis:
    parent, bands = axis_named(scope, node.parts[1]), node.parts[2:]
    if not parent.edges or parent.parent:
        raise error("E0301", f"`{parent.name}` has no bins to gather into bands", node.parts[1].span)
    edges: list[float] = []
    for band in bands:
        value = constant(scope, band.parts[1], Context(unit=parent.unit))
        edge = min(parent.edges[:-1], key=lambda e: abs(e - value))
        if abs(edge - value) > 1e-9:
            raise error(
                "E0301",
                f"no bin of `{parent.name}` starts at {value:g}",
                band.span,
                f"one starts at {edge:g}",
            )
        if edge <= edges[-1] if edges else edge != parent.edges[0]:
            raise error("E0301", f"bands must start at {parent.edges[0]:g} and rise", band.span)
        edges.append(edge)
    return Axis(
        node.name, distinct([b.parts[0] for b in bands]), (*edges, parent.edges[-1]), parent, parent.unit
    )


def read_ageing(scope: Scope) -> Ageing | None:
    found = None
    for node in scope.declarations.of_kind("bins"):
        options = _options(node)
        for option in (option for option in options if option.startswith("ageing")):
            if found:
                raise error("E0301", "people can age along one axis only, and in one way", node.span)
            axis = axis_named(scope, node.name_word)
            speed = DAYS_IN[scope.clock.unit] / DAYS_IN[axis.unit or "year"] if scope.clock.unit else 1.0
            if option != "ageing continuous" and not axis.is_even:
                message = f"`{option}` needs bins of one width"
                raise error("E0301", message, node.span, "write `ageing continuous`")
            if option == "ageing yearly" and (
                axis.unit != "year" or abs(axis.edges[1] - axis.edges[0] - 1) > 1e-9
            ):
                hint = "`ageing exact` shifts people by one bin of any width"
                raise error("E0301", "`ageing yearly` needs bins of one year", node.span, hint)
            found = Ageing(axis, option != "ageing continuous", speed, "open ended" in options)
            span = (scope.clock.end - scope.clock.start) * speed
            if found.exact and span / (axis.edges[1] - axis.edges[0]) > limits.EVENT_TIMES:
                raise error(
                    "E0103", f"people would be shifted more than {limits.EVENT_TIMES:,} times", node.span
                )
    return found


def declared_axes(scope: Scope, words: Sequence[Word]) -> Axes:
    """In the order written. An axis named twice, as for a mixing matrix, is a copy the second time."""
    axes: list[Axis] = []
    for word in words:
        axis = compartment_axis(scope) if word.text == "compartment" else axis_named(scope, word)
        if axis.copy() in axes:
            raise error("E0302", f"`{axis.name}` may be listed twice at most", word.span)
        axes.append(axis.copy() if axis in axes else axis)
    check_size(tuple(axes), words[0].span if words else None)
    return tuple(axes)


def compartment_names(scope: Scope) -> tuple[str, ...]:
    return tuple(name for name, node in scope.declarations.values.items() if node.kind == "compartment")


def compartment_axis(scope: Scope) -> Axis:
    return Axis("compartment", compartment_names(scope))


def axes_of(scope: Scope, compartment: str) -> Axes:
    word, listed, original, copy = scope.declarations.values[compartment].parts

    def read() -> Axes:
        if original:
            scope.find(original, ["compartment"], "a compartment")
            if first := original_of(scope, original.text):
                raise error("E0306", f"`{original.text}` is a copy itself", original.span, f"copy `{first}`")
            if copies_of(scope, original.text)[copy.text] != compartment:
                raise error("E0201", f"`{original.text}` is listed twice", original.span)
            return axes_of(scope, original.text)
        axes = declared_axes(scope, listed.parts if listed else ())
        for axis in axes:
            if axis.parent or axis.name != axis.base_name or axis.name == "compartment":
                hint = "list each axis once, and no bands"
                raise error(
                    "E0302", f"compartments cannot be split by `{axis.base_name}` here", listed.span, hint
                )
        return in_order(axes)

    return scope.once(("axes", compartment), word, read)


def copies_of(scope: Scope, compartment: str) -> dict[str, str]:
    """The compartment's counterpart in each `copy`, by the copy's name."""
    if "copies" not in scope.resolved:
        scope.resolved["copies"] = {}
        for node in scope.declarations.of_kind("compartment"):
            if node.parts[2]:
                scope.resolved["copies"].setdefault(node.parts[2].text, {})[node.parts[3].text] = node.name
    return scope.resolved["copies"].get(compartment, {})


def original_of(scope: Scope, compartment: str) -> str | None:
    original = scope.declarations.values[compartment].parts[2]
    return original.text if original else None


def is_set(scope: Scope, name: str) -> bool:
    return name == "everyone" or scope.kind_of(name) in SET_KINDS


def members(scope: Scope, name: Word) -> tuple[str, ...]:
    """The compartments that a name stands for. A group takes in the copies of its members."""
    if name.text == "everyone":
        return compartment_names(scope)
    if name.text not in scope.declarations.values and name.text not in scope.declarations.processes:
        raise scope.unknown(name, SET_KINDS, ["everyone", "outside"])
    node = scope.find(name, SET_KINDS, "a compartment or group")
    if node.kind == "compartment":
        return (name.text,)

    def read() -> tuple[str, ...]:
        lists = [node, *(more for more in scope.declarations.of_kind("group_more") if more.name == name.text)]
        listed = [member for each in lists for word in each.parts[1].parts for member in members(scope, word)]
        return tuple(dict.fromkeys([*listed, *(c for m in listed for c in copies_of(scope, m).values())]))

    return scope.once(("group", name.text), name, read)


def axis_meant(scope: Scope, node: Node, context: Context) -> Axis | None:
    """The axis, if `node` is nothing but its name."""
    if node.kind != "name":
        return None
    if node.name in context.names:
        bound = context.names[node.name]
        return bound if isinstance(bound, Axis) else None
    return axis_named(scope, node.parts[0]) if scope.kind_of(node.name) in AXIS_KINDS else None
