"""Starting values, flows, and the moves of events."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from hbvdsl.analysis import landing, life_tables, noise, selection, stays, structure, supply, survival
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.selection import Place
from hbvdsl.analysis.units.places import chance, needed
from hbvdsl.analysis.values import fitted, within
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.cuts import averaged, cuts_in
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.program import Compartment, Leg, Pins, Stay
from hbvdsl.ir.reading import at_an_instant
from hbvdsl.syntax.tree import Node, Word


def context_of(scope: Scope, statement: Node) -> Context:
    """A statement in a swept scenario sees the sweep's variables."""
    return Context(names=scope.resolved.get(("swept", statement), {}))


def head_count(value: Expr, axes: Axes, each: bool, node: Node, owner: str) -> Expr:
    """A number of people, which is never repeated across strata unless the spec says `each`."""
    for axis in axes:
        if axis not in value.axes and not each and not value.equals(0):
            hint = (
                f"make it vary by `{axis.name}`, choose one stratum, or add `each` to repeat it in every one"
            )
            raise error(
                "E0307",
                f"axis mismatch: {owner} is split by `{axis.name}`, but this number is not",
                node.span,
                hint,
            )
    return fitted(value, axes, node.span, owner)


def initial_values(scope: Scope, statements: Iterable[tuple[int, Node]]) -> dict[str, Expr]:
    """A later file replaces the strata that it names. Within one file, no stratum may be set twice."""
    values: dict[str, Expr] = {}
    covered: dict[tuple[int, str], Expr] = {}

    def read(layer: int, node: Node) -> None:
        places, body, each = node.parts
        targets = selection.places_in(scope, places)
        for place in targets:
            assert place.name is not None
            axes = structure.axes_of(scope, place.name)
            context = replace(context_of(scope, node), compartment=place.name, initial=True)
            reads = scope.compartment_reads
            given = needed(
                scope, scope.quantity_of(body, context), 0, body.span, "a start is a number of people"
            )
            value = _at_the_start(given, body.span, layer)
            if len(targets) > 1 and scope.compartment_reads == reads and not each and not value.equals(0):
                hint = "add `each` to put it in every one"
                raise error("E0307", "one number is given for several compartments", body.span, hint)
            chosen = selection.select(scope, place.selectors, context)
            mask = _at_the_start(selection.cut_mask_of(scope, place, context), place.span, layer)
            for axis, index in chosen.pins.items():
                value = value if axis.parent else build.pick(averaged(value), axis, index)
            free = tuple(axis for axis in axes if axis not in chosen.pins)
            value = build.widen(
                build.mul(mask, head_count(value, free, bool(each), body, f"`{place.name}`")), axes
            )
            value, mask = averaged(value), averaged(mask)
            so_far = build.add(covered.get((layer, place.name), build.ZERO), mask)
            if so_far.op == "const" and (so_far.value > 1 + 1e-9).any():
                raise error("E0201", f"`{place.name}` is given a starting value twice", place.span)
            covered[layer, place.name] = so_far
            values[place.name] = build.add(
                build.mul(values.get(place.name, build.ZERO), build.sub(build.ONE, mask)), value
            )

    for layer, node in statements:
        scope.attempt(read, layer, node)
    return values


def _at_the_start(value: Expr, span: Span, layer: int) -> Expr:
    """Layer 0 is a cohort's, which may read the population."""
    value = at_an_instant(value, span)
    if averaged(value).level >= Level.STATE and layer:
        hint = "give the number a name with `let` or `param`, and use it in both places"
        raise error("E0205", "a starting value cannot depend on a compartment", span, hint)
    return value


def compartment(scope: Scope, name: str) -> Compartment:
    word = scope.declarations.values[name].name_word
    axes = structure.axes_of(scope, name)
    initial = scope.resolved.get("initial", {}).get(name, build.ZERO)
    return Compartment(name, axes, build.widen(initial, axes), word.span)


def legs_of(scope: Scope, name: Word) -> tuple[Leg, ...]:
    node = scope.declarations.processes[name.text]

    def read() -> tuple[Leg, ...]:
        statements = [part for part in node.parts[1:] if part.kind in ("leg", "move", "partition")]
        found = [scope.attempt(_legs, scope, statement, context_of(scope, node)) for statement in statements]
        return tuple(_with_shared_stays(scope, [leg for legs in found for leg in legs or ()]))

    legs = scope.once(("legs", name.text), name, read)
    return () if name.text in scope.removed else legs


def _partition(scope: Scope, node: Node, context: Context) -> Iterator[Leg]:
    for origin, destination, size in survival.partition(scope, node, context):
        source, target = compartment(scope, origin), compartment(scope, destination) if destination else None
        if target:
            landing.read(scope, source, target, Place(destination, (), node.span), context).check(
                build.ONE, each=False
            )
        size = within(size, source.axes, node.span, f"`{origin}`")
        yield _averaged(scope, Leg(source, target, "probability", size, (), node.span))


def _legs(scope: Scope, node: Node, context: Context) -> list[Leg]:
    if node.kind == "partition":
        return list(_partition(scope, node, context))
    sources, targets = (selection.places_in(scope, side, allow_outside=True) for side in node.parts[:2])
    if len(targets) == 1:
        _warn_of_loop(scope, node, sources, targets[0])
        targets *= len(sources)
    if len(sources) != len(targets):
        hint = "name one target, or one for each source"
        raise error(
            "E0306", f"{len(sources)} source(s) lead to {len(targets)} targets", node.parts[1].span, hint
        )
    pairs = list(zip(sources, targets, strict=True))
    whole = Counter((a.name, b.name) for a, b in pairs if not a.selectors and not b.selectors)
    for (name, _), times in whole.items():
        if times > 1:
            hint = "it would be drained twice: look for groups that overlap"
            raise error("E0201", f"`{name or 'outside'}` is listed twice", node.parts[0].span, hint)
    if node.kind == "leg":
        pairs = _with_copies(scope, pairs)
    legs = [leg for source, target in pairs for leg in _leg(scope, node, source, target, context)]
    if not node.parts[5:] or node.parts[5].kind != "supply":
        return legs
    shares = supply.shares_served(
        scope, node.parts[5], legs, context, lambda leg, share: _scaled(scope, leg, share).amount
    )
    return [_scaled(scope, leg, share) for leg, share in zip(legs, shares, strict=True)]


def _warn_of_loop(scope: Scope, node: Node, sources: list[Place], target: Place) -> None:
    named = {place.name for place in node.parts[0].parts}
    if target.name and target.name not in named and not target.selectors:
        for source in (source for source in sources if source.name == target.name):
            message = f"this also leads from `{target.name}` to itself, which moves nobody but is counted"
            scope.warn("W0509", message, source.span, f"use a group without `{target.name}`")


def _with_copies(scope: Scope, pairs: list[tuple[Place, Place]]) -> list[tuple[Place, Place]]:
    """Repeats each leg that stays among a copy's originals, or leaves them for outside, within the copy."""
    repeated = []
    for source, target in pairs:
        for copy, twin in structure.copies_of(scope, source.name or "").items():
            partner = structure.copies_of(scope, target.name or "").get(copy)
            if partner or target.name is None:
                repeated.append((replace(source, name=twin), replace(target, name=partner)))
    twins = {source.name for source, _ in repeated}
    return [pair for pair in pairs if pair[0].name not in twins] + repeated


def _leg(scope: Scope, node: Node, origin: Place, destination: Place, context: Context) -> list[Leg]:
    keyword, body, each = node.parts[2:5]
    kind: Any = "rate" if keyword.text == "at" else keyword.text
    source, target = (
        compartment(scope, place.name) if place.name else None for place in (origin, destination)
    )
    home = source or target
    if home is None:
        raise error("E0306", "a flow needs a compartment at one end at least", node.span)
    if source is None and kind != "total":
        hint = "write `total`, which gives a number of people"
        raise error(
            "E0306",
            f"`{keyword.text}` is for each person in the source, and `outside` has none",
            keyword.span,
            hint,
        )
    context = replace(context, compartment=home.name)
    where = landing.read(scope, source, target, destination, context)
    origin = landing.without_bare_axes(scope, origin, context) if source else origin
    context, pins = where.in_view(context), where.pins
    stages, outcome = 1, None
    if kind == "after":
        kind, size, stages = _stay(scope, body, origin, where, context, is_shared=bool(node.parts[5:]))
        if node.parts[5:]:
            outcome = stays.Outcome(stages, size, stays.fraction(scope, node.parts[5].parts[0], context))
            size = build.mul(size, outcome.fraction)
        is_for_the_cycle = bool(scope.cycle)
    elif kind == "survival":
        kind, size, is_for_the_cycle = "rate", survival.rate(scope, body, origin, context), True
    else:
        kind, size, is_for_the_cycle = _size(scope, kind, body, context, in_event=node.kind == "move")
    if source is None:
        for axis, index in pins.items():
            size = build.pick(mean, axis, index) if (mean := averaged(size)).level < Level.STATE else size
        free = tuple(axis for axis in home.axes if axis not in pins)
        size = head_count(size, free, bool(each), body, f"`{home.name}` here")
        noisy = noise.read(scope, node, free, context, has_source=False)
        return [_averaged(scope, Leg(None, target, kind, size, tuple(pins.items()), body.span, noise=noisy))]
    mask = at_an_instant(selection.cut_mask_of(scope, origin, context), origin.span)
    choices = where.check(size, each=bool(each))
    landing.check_size(where)
    if kind == "total":
        if (original := structure.original_of(scope, source.name)) and node.kind == "leg":
            size = build.substitute(size, {build.state(original, source.axes): source.state})
        chosen = selection.select(scope, origin.selectors, context).pins
        free = tuple(axis for axis in source.axes if axis not in chosen or axis in size.axes)
        size = build.widen(
            head_count(size, (*free, *choices), bool(each), body, f"`{source.name}`"), source.axes
        )
    size = within(size, (*source.axes, *choices), body.span, f"`{source.name}`")
    # A curve or a life table may be undefined for those who are left out.
    size = build.operate("select", mask, size, build.ZERO) if is_for_the_cycle else size
    if stages > 1 and averaged(mask).level > Level.PARAM:
        raise error(
            "E0319", "who has a stay may depend on strata, but cannot change during the run", origin.span
        )
    whole = Leg(source, target, kind, size, (), body.span, is_for_the_cycle, tuple(where.ways.items()))
    noisy = noise.read(scope, node, (*source.axes, *choices), context, has_source=True)
    legs = []
    for pins_here, among, picks in where.legs():
        share = build.mul(mask, among)
        stay = Stay(stages, averaged(share)) if stages > 1 else None
        leg = replace(whole, size=build.mul(share, size), pins=pins_here, stay=stay)
        if noisy:
            leg = replace(leg, noise=replace(noisy, factor=_picked(noisy.factor, picks)))
        legs.append(_averaged(scope, leg, picks))
        if outcome:
            own = outcome._replace(fraction=_picked(build.mul(share, outcome.fraction), picks))
            scope.resolved["outcome", legs[-1]] = averaged(mask), own
    return legs


def _stay(
    scope: Scope, body: Node, origin: Place, where: landing.Landing, context: Context, *, is_shared: bool
) -> tuple[str, Expr, int]:
    """The kind and size of a leg with `after`, and its stages."""
    if where.choices and not is_shared:
        hint = "say where they land, or give each stratum's share with `fraction`"
        raise error("E0319", "a stay leads into one stratum, and this leads into several", where.span, hint)
    if not scope.cycle:
        stages, rate = stays.in_stages(scope, body, context)
        return "rate", rate, stages
    if where.target and where.target.name == origin.name:
        message = "with cycles, a stay is timed from entering the compartment, so it must lead out of it"
        raise error("E0319", message, where.span, "use a compartment for each step")
    return *stays.in_cycles(scope, body, origin, context), 1


def _with_shared_stays(scope: Scope, legs: list[Leg]) -> list[Leg]:
    """A flow's legs that have `after ... fraction`, and leave the same people, end one stay between them."""
    groups: dict[tuple[Compartment | None, Expr], dict[Leg, stays.Outcome]] = {}
    for leg in (leg for leg in legs if ("outcome", leg) in scope.resolved):
        among, outcome = scope.resolved["outcome", leg]
        groups.setdefault((leg.source, among), {})[leg] = outcome
    shared = {}
    for (_, among), outcomes in groups.items():
        guard, span = stays.check_outcomes(scope, among, outcomes), next(iter(outcomes)).span
        for leg, outcome in outcomes.items():
            stay = Stay(outcome.stages, among, span) if leg.stay else None
            size, picks = scope.resolved["size with cuts", leg]
            shared[leg] = _averaged(scope, replace(leg, size=build.mul(size, guard), stay=stay), picks)
    return [shared.get(leg, leg) for leg in legs]


def _size(scope: Scope, kind: str, body: Node, context: Context, *, in_event: bool) -> tuple[str, Expr, bool]:
    """Also says whether it allows for what changes during a cycle."""
    quantity = scope.quantity_of(body, context)
    if kind == "probability":
        kind, size = chance(scope, quantity, body.span)
    elif in_event:
        size = needed(scope, quantity, 0, body.span, "an event takes no time")
    else:
        size = needed(scope, quantity, -1, body.span, "a flow needs a rate")
    size = at_an_instant(size, body.span)
    mean = None if in_event else life_tables.over_the_cycle(scope, kind, size, quantity.unit, body.span)
    return kind, mean or size, mean is not None


def _picked(size: Expr, picks: Pins) -> Expr:
    size = averaged(size)
    for axis, index in picks:
        size = build.pick(size, axis, index)
    return size


def _averaged(scope: Scope, leg: Leg, picks: Pins = ()) -> Leg:
    """`picks` choose this leg's part of a size that serves several."""
    result = replace(leg, size=_picked(leg.size, picks))
    scope.resolved["size with cuts", result] = leg.size, picks
    return result


def _scaled(scope: Scope, leg: Leg, factor: Expr) -> Leg:
    size, picks = scope.resolved["size with cuts", leg]
    return _averaged(scope, replace(leg, size=build.mul(size, factor)), picks)


def among_those_moved(scope: Scope, leg: Leg, weight: Expr) -> Expr:
    """The mean weight in each bin, over the part of it that the leg moves."""
    size, picks = scope.resolved["size with cuts", leg]
    if not (cuts_in(size) and cuts_in(weight)):
        return averaged(weight)
    return build.div(_picked(build.mul(size, weight), picks), leg.size)
