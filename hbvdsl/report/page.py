"""Renders the templates. Everything is escaped unless it is `Markup`, as figures and diagrams are."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import Any

import jinja2


def render(template: str, **context: Any) -> str:
    """`template` is a file in `templates/`. The filter `number` rounds a figure for reading."""
    return _environment().get_template(template).render(**context)


def number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant figures, with thousands separators. A missing value is a dash."""
    if value is None or math.isnan(value):
        return "–"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment
