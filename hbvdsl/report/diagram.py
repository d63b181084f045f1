"""A flow diagram, as SVG. Arrows of one flow into one compartment merge, and share a label."""

from __future__ import annotations

import itertools
import textwrap
from collections import defaultdict
from dataclasses import dataclass

from markupsafe import Markup

from hbvdsl.ir.program import Program
from hbvdsl.report import layers
from hbvdsl.report.page import render

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#b0578d", "#a87400", "#3d4852", "#2b93c9")
_WIDEST_WITH_NAMES = 1_250
_MARGIN, _BOX_HEIGHT, _LINE, _MOST_LEAN = 12, 36, 13, 7


@dataclass(frozen=True)
class _Arrow:
    """None stands for outside."""

    name: str
    source: str | None
    target: str | None
    is_event: bool


@dataclass(eq=False)
class _Item:
    """A compartment's box, a label, or a bend in an arrow. Boxes take the even columns."""

    column: int
    lines: tuple[str, ...] = ()
    width: float = 0
    height: float = 0
    colour: str = ""
    x: float = 0
    y: float = 0
    slope: float = 0


def diagram_svg(program: Program) -> Markup:
    arrows, notes = _arrows_and_notes(program)
    inner = [(a.source, a.target) for a in arrows if a.source and a.target]
    rank = layers.ranks(list(program.compartments), inner)
    names = list(dict.fromkeys(arrow.name for arrow in arrows))
    colours = dict(zip(names, itertools.cycle(_COLOURS), strict=False))
    for numbered in (False, True):
        labels = {name: (str(n),) if numbered else _wrapped(name) for n, name in enumerate(names, 1)}
        boxes, routes = _routed(arrows, rank, labels, colours)
        items = list(dict.fromkeys([*boxes, *itertools.chain(*routes)]))
        width = _place_columns(items)
        if width <= _WIDEST_WITH_NAMES:
            break
    room = {item: item.height + (26 if item in boxes else 12) for item in items}
    links = [link for route in routes for link in itertools.pairwise(route)]
    for item, y in layers.arrange({item: item.column for item in items}, room, links).items():
        item.y = y + _MARGIN
    if numbered:
        notes.insert(0, " · ".join(f"{n}\xa0{name}" for n, name in enumerate(names, 1)))
    width = max(width, 420)
    note_lines = [line for note in notes for line in textwrap.wrap(note, int((width - 2 * _MARGIN) / 6.6))]
    bottom = max(item.y + room[item] / 2 for item in items) + _MARGIN
    ports = _ports(boxes, links)
    _tilt(routes)
    drawn = render(
        "diagram.svg",
        name=program.name,
        width=round(width),
        height=round(bottom + 18 * len(note_lines) + _MARGIN),
        boxes=boxes,
        labels=[item for item in items if item.lines and item not in boxes],
        paths=[
            (arrow, colours[arrow.name], *_path(route, ports))
            for arrow, route in zip(arrows, routes, strict=True)
        ],
        notes=[(line, round(bottom + 14 + 18 * n)) for n, line in enumerate(note_lines)],
        line_height=_LINE,
    )
    return Markup(drawn)


def _arrows_and_notes(program: Program) -> tuple[list[_Arrow], list[str]]:
    processes = [(flow.name, flow.legs, False) for flow in program.flows.values()]
    processes += [(event.name, event.moves, True) for event in program.events.values()]
    arrows, everywhere, within = [], [], []
    for name, legs, is_event in processes:
        ends = list(
            dict.fromkeys(
                (leg.source.name if leg.source else None, leg.target.name if leg.target else None)
                for leg in legs
            )
        )
        if len(program.compartments) > 2 and all((each, None) in ends for each in program.compartments):
            everywhere.append(name)
            ends = [pair for pair in ends if pair[1]]
        if any(source == target for source, target in ends):
            within.append(name)
        arrows += [_Arrow(name, source, target, is_event) for source, target in ends if source != target]
    axes = dict.fromkeys(axis for each in program.compartments.values() for axis in each.axes)
    listed = {
        "Leaving every compartment": everywhere,
        "Between the strata of a compartment": within + (["ageing"] if program.ageing else []),
        "Rescaling": [event.name for event in program.events.values() if event.rescales],
        "Split by": [f"{axis.name}\xa0({axis.size})" for axis in axes],
    }
    notes = [f"{heading}: {', '.join(names)}." for heading, names in listed.items() if names]
    if any(arrow.is_event for arrow in arrows):
        notes.append("Dashed arrows are events.")
    return arrows, [" ".join(notes)]


def _wrapped(name: str) -> tuple[str, ...]:
    return tuple(textwrap.wrap(name.replace("_", " "), 10, break_long_words=False)) or (name,)


def _routed(
    arrows: list[_Arrow], rank: dict[str, int], labels: dict[str, tuple[str, ...]], colours: dict[str, str]
) -> tuple[list[_Item], list[list[_Item]]]:
    """The boxes, and the items that each arrow passes through."""
    boxes = {
        name: _Item(2 * column, (name,), max(44, 9.5 * len(name) + 18), _BOX_HEIGHT)
        for name, column in rank.items()
    }
    shared: dict[tuple[str, str | None, int], _Item] = {}

    def passing(arrow: _Arrow, column: int, labelled: bool) -> _Item:
        lines = labels[arrow.name] if labelled else ()
        width = max((6.6 * len(line) + 8 for line in lines), default=0)
        item = _Item(column, lines, width, _LINE * len(lines) + 3 * labelled, colours[arrow.name])
        return shared.setdefault((arrow.name, arrow.target, column), item) if arrow.target else item

    routes = []
    for arrow in arrows:
        source, target = boxes.get(arrow.source or ""), boxes.get(arrow.target or "")
        if source and target:
            step = 1 if target.column > source.column else -1
            columns = range(source.column + step, target.column, step)
            routes.append([source, *(passing(arrow, c, c == columns[-1]) for c in columns), target])
        elif source:
            routes.append([source, passing(arrow, source.column + 1, True)])
        elif target:
            routes.append([passing(arrow, target.column - 1, True), target])
    return list(boxes.values()), routes


def _place_columns(items: list[_Item]) -> float:
    """Sets each item's x, and gives the whole width."""
    edge, gap = float(_MARGIN), 30
    for _, group in itertools.groupby(sorted(items, key=lambda i: i.column), key=lambda i: i.column):
        column = list(group)
        width = max(item.width for item in column)
        for item in column:
            item.x, item.width = edge + width / 2, item.width or width
        edge += width + gap
    return edge - gap + _MARGIN


def _ports(boxes: list[_Item], links: list[tuple[_Item, _Item]]) -> dict[tuple[_Item, _Item], float]:
    """Where each link meets a box: spread along its side, in an order that does not cross."""
    sides: dict[tuple[_Item, int], list[_Item]] = defaultdict(list)
    for link in dict.fromkeys(links):
        for box, other in (link, link[::-1]):
            if box in boxes:
                sides[box, other.column].append(other)
    return {
        (box, other): box.y + (n - (len(others) - 1) / 2) * min(10, 30 / len(others))
        for (box, _), others in sides.items()
        for n, other in enumerate(sorted(others, key=lambda item: item.y))
    }


def _tilt(routes: list[list[_Item]]) -> None:
    """A line that keeps rising or falling leans through its bends, so that it does not look like stairs."""
    slopes: dict[_Item, list[float]] = defaultdict(list)
    for a, b in (link for route in routes for link in itertools.pairwise(route)):
        for bend in (item for item in (a, b) if not item.lines):
            slopes[bend].append((b.y - a.y) / (b.x - a.x))
    for bend, around in slopes.items():
        steepest = _MOST_LEAN / (bend.width / 2) if bend.width else 0
        if min(around) * max(around) > 0:
            bend.slope = max(-steepest, min(steepest, min(around, key=abs)))


def _path(route: list[_Item], ports: dict[tuple[_Item, _Item], float]) -> tuple[str, str]:
    """An arrow's line and its head."""
    way = 1 if route[-1].column > route[0].column else -1
    line = ""
    for a, b in itertools.pairwise(route):
        x0, x1 = a.x + way * a.width / 2, b.x - way * (b.width / 2 + 7 * (b is route[-1]))
        y0 = ports.get((a, b), a.y + a.slope * (x0 - a.x))
        y1 = ports.get((b, a), b.y + b.slope * (x1 - b.x))
        half = (x1 - x0) / 2
        # Each link starts afresh, so that the dashes of merged arrows coincide.
        line += f"L{x0:.1f} {y0:.1f}" * bool(line)
        line += f"M{x0:.1f} {y0:.1f}C{x0 + half:.1f} {y0 + a.slope * half:.1f} "
        line += f"{x1 - half:.1f} {y1 - b.slope * half:.1f} {x1:.1f} {y1:.1f}"
    return line, f"M{x1:.1f} {y1 - 3.5:.1f}l{7 * way} 3.5l{-7 * way} 3.5z"
