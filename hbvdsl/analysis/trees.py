"""Decision trees, which share people among the compartments before the run starts."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hbvdsl.analysis import faults, selection, structure
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units.places import needed
from hbvdsl.analysis.values import constant, within
from hbvdsl.diagnostics import Diagnostic, error
from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, ZERO, const, operate, sub
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.survival import UNDEFINED
from hbvdsl.syntax.tree import Node

_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Branch:
    name: str
    people: Expr
    # Where its people start, if it is the last on its path.
    place: Node | None = None


def is_a_branch(scope: Scope, name: str) -> bool:
    """A whole tree counts as one."""
    trees = scope.declarations.of_kind("tree")
    return any(n.kind in ("tree", "branch") and n.name == name for tree in trees for n in tree.descendants())


def people_on(scope: Scope, name: str) -> Expr:
    """The people on all the branches of that name, at the start of the run. Later there are none."""
    for cohort in scope.declarations.cohorts.values():
        # Nothing records which branch a cohort's people took, so it would read the population's count.
        if constant(scope, cohort.parts[1], is_a_time=True) <= scope.clock.start:
            message = f"`{name}` cannot be counted in `{cohort.name}`, a cohort that starts with the run"
            hint = "count the compartments that the tree leads to, with `at_start`"
            raise error("E0234", message, cohort.name_word.span, hint)
    people = [branch.people for branch in _all(scope) if branch.name == name]
    if len({each.axes for each in people}) > 1:
        raise error(
            "E0234", f"`{name}` is in trees with different axes", hint="give each branch its own name"
        )
    return build.mul(build.add(*people), operate("le", build.TIME, const(scope.clock.start)))


def added_to(scope: Scope, initial: dict[str, Expr]) -> dict[str, Expr]:
    """The starting values, with the people whom the trees lead to each compartment."""
    initial = dict(initial)
    for branch in _all(scope):
        if branch.place is None:
            continue
        place, *more = selection.places_in(scope, branch.place, allow_outside=True)
        if more:
            raise error("E0234", "a branch leads to one compartment, not to a group", branch.place.span)
        if place.name is None:
            continue
        axes, chosen = (
            structure.axes_of(scope, place.name),
            selection.select(scope, place.selectors, Context()),
        )
        if not chosen.shares.equals(1) or not set(chosen.pins) <= set(axes):
            raise error("E0302", f"axis mismatch: this is not one stratum of `{place.name}`", place.span)
        for axis in (axis for axis in axes if axis not in (*branch.people.axes, *chosen.pins)):
            hint = f"name a stratum, as in `{place.name}[{axis.name} = {axis.labels[0]}]`, or split the tree's people"
            raise error(
                "E0307",
                f"axis mismatch: `{place.name}` is split by `{axis.name}`, but the tree is not",
                place.span,
                hint,
            )
        people = build.total(
            branch.people, [a for a in branch.people.axes if a not in axes or a in chosen.pins]
        )
        initial[place.name] = build.add(initial.get(place.name, ZERO), build.mul(people, chosen.mask))
    return initial


def _all(scope: Scope) -> list[_Branch]:
    def read(tree: Node) -> list[_Branch]:
        people = _at_the_start(scope, tree.parts[1])
        return [_Branch(tree.name, people), *_branches(scope, tree.parts[2:], people, tree)]

    return [
        branch
        for tree in scope.declarations.of_kind("tree")
        for branch in scope.once(("tree", tree.name), tree.name_word, functools.partial(read, tree))
    ]


def _at_the_start(scope: Scope, node: Node) -> Expr:
    value = averaged(needed(scope, scope.quantity_of(node), 0, node.span, "a tree takes no time"))
    if value.level >= Level.STATE:
        raise error("E0205", "a tree comes before the run, and cannot depend on a compartment", node.span)
    return build.substitute(value, {build.TIME: const(scope.clock.start)})


def _branches(scope: Scope, nodes: tuple[Node, ...], people: Expr, parent: Node) -> Iterator[_Branch]:
    stated = {
        node: within(
            _at_the_start(scope, node.parts[1]), people.axes, node.parts[1].span, "the tree's people"
        )
        for node in nodes
        if node.parts[1].kind != "rest"
    }
    rest = sub(ONE, build.add(*stated.values()))
    if len(nodes) - len(stated) > 1 or (len(nodes) == len(stated) and not _is_always_zero(rest)):
        message = f"the chances under `{parent.name}` do not always sum to 1"
        raise error("E0234", message, parent.name_word.span, "give exactly one branch the chance `else`")
    for node in nodes:
        if node.name in scope.declarations.processes:
            raise error("E0201", f"`{node.name}` is also a flow or an event", node.name_word.span)
        chance = stated.get(node, rest)
        is_wrong = operate("lt", chance, const(-_ROUNDING))
        faults.watch(
            scope,
            is_wrong,
            Diagnostic("E0234", f"the chance of `{node.name}` is below 0", node.parts[1].span),
        )
        own = build.mul(people, operate("select", is_wrong, UNDEFINED, operate("max", chance, ZERO)))
        is_last = len(node.parts) == 3 and node.parts[2].kind == "place"
        yield _Branch(node.name, own, node.parts[2] if is_last else None)
        if not is_last:
            yield from _branches(scope, node.parts[2:], own, node)


def _is_always_zero(expr: Expr) -> bool:
    """It is tried at arbitrary values of the parameters, since a draw or a scenario may give them any."""
    rng, leaves = np.random.default_rng(0), [each for each in walk([expr]) if each.op == "param"]
    tries = [dict(zip(leaves, rng.uniform(0.05, 0.95, len(leaves)), strict=True)) for _ in range(3)]
    return all((np.abs(interpret(expr, known)) <= _ROUNDING).all() for known in tries)
