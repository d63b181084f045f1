"""The names of the numbers that make up a parameter by axis or by time, such as `susceptibility[child]`."""

from __future__ import annotations

from collections.abc import Iterable


def member_name(declared: str, labels: Iterable[str]) -> str:
    return f"{declared}[{','.join(labels)}]"


def declared_name(name: str) -> str:
    """The name in the `param` statement."""
    return name.partition("[")[0]


def labels_of(name: str) -> tuple[str, ...]:
    """Empty for a parameter that is one number."""
    return tuple(name[:-1].partition("[")[2].split(",")) if name.endswith("]") else ()


def members_of(declared: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if name.startswith(f"{declared}[")]
