"""What `compare` and `optimise` share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import typer

from hbvdsl.cli import options
from hbvdsl.diagnostics import error

Reference = Annotated[str | None, typer.Option(help="The scenario that others are measured against.")]
Draws = Annotated[
    int | None,
    typer.Option(help="Use this many draws, and sample each parameter that --params lacks from its prior."),
]
Health = Annotated[str | None, typer.Option(help="The benefit or burden to judge by. By default, the first.")]
Threshold = Annotated[float | None, typer.Option(help="What one unit of health is worth.")]


def listed(items: Sequence[str] | None) -> list[str] | None:
    """An option's names, whether it is repeated or has commas."""
    return [name.strip() for item in items for name in item.split(",") if name.strip()] if items else None


def ranges(items: Sequence[str] | None, option: str) -> dict[str, tuple[float, float] | None]:
    """Reads `name` and `name=low:high`."""
    found: dict[str, tuple[float, float] | None] = {}
    for item in listed(items) or ():
        name, equals, ends = item.partition("=")
        low, colon, high = ends.partition(":")
        if equals and not colon:
            raise error("E1005", f"`{option} {item}` gives no range", hint=f"write `{name}=0:1`")
        what = f"`{option} {item}`"
        found[name.strip()] = (options.number(low, what), options.number(high, what)) if equals else None
    return found


def subgroups(items: Sequence[str] | None) -> dict[str, list[float] | None]:
    """Reads `axis` and `parameter=1,2,3`."""
    found: dict[str, list[float] | None] = {}
    values: list[float] | None = None
    for item in listed(items) or ():
        name, equals, value = item.partition("=")
        if equals:
            found[name.strip()] = values = [options.number(value, f"`--by {item}`")]
        elif values is not None and not item.isidentifier():
            values.append(options.number(item, "`--by`"))
        else:
            found[item] = values = None
    return found


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], first_number: int = 1) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in [header, *rows]:
        cells = enumerate(zip(row, widths, strict=True))
        typer.echo(
            "  ".join(c.ljust(width) if i < first_number else c.rjust(width) for i, (c, width) in cells)
        )
