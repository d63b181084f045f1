"""The arguments of a call, by position or by name."""

from __future__ import annotations

from hbvdsl.diagnostics import error
from hbvdsl.syntax.tree import Node


def check_count(node: Node, least: int, most: int) -> None:
    given = len(node.parts[1].parts)
    if not least <= given <= most:
        wanted = str(least) if least == most else f"at least {least}" if given < least else f"at most {most}"
        raise error("E0206", f"`{node.name}` takes {wanted} argument(s), not {given}", node.span)


def in_position(call_node: Node, names: list[str] | tuple[str, ...]) -> dict[str, Node]:
    """The arguments that were given, by name, in the order of `names`."""
    given: dict[str, Node] = {}
    for position, arg in enumerate(call_node.parts[1].parts):
        name = arg.name if arg.kind == "keyword" else names[position] if position < len(names) else ""
        if name not in names or name in given:
            problem = "is given twice" if name in given else "is not expected"
            raise error(
                "E0206", f"this argument {problem}", arg.span, f"write `{call_node.name}({', '.join(names)})`"
            )
        given[name] = arg.parts[1] if arg.kind == "keyword" else arg
    return {name: given[name] for name in names if name in given}
