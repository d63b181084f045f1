"""When one `observe` takes the place of an earlier one, and when it adds to it."""

from __future__ import annotations

from hbvdsl.syntax.tree import Node


def likelihood_lines(observe: Node) -> list[Node]:
    return [part for part in observe.parts[1:] if part.kind == "likelihood"]


def outcomes_named(observe: Node) -> set[str]:
    return {word.text for line in likelihood_lines(observe) for word in line.parts[0].parts}


def replaces(new: Node, old: Node) -> bool:
    """A variant restates its base's `observe` of a file. One spec may read a file in several ways."""
    if old.kind != "observe" or old.name != new.name:
        return False
    ours, theirs = outcomes_named(new), outcomes_named(old)
    overlap = not (ours and theirs) or "otherwise" in ours | theirs or bool(ours & theirs)
    has_options = any(part.kind != "likelihood" for part in new.parts[1:] + old.parts[1:])
    if new.span.file == old.span.file:
        return overlap and not has_options
    return overlap or not has_options
