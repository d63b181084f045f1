"""Turns the many ways of giving parameter values into one array."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.diagnostics import Diagnostic, HbvWarning, Span, error, suggest
from hbvdsl.ir.expr import names_in
from hbvdsl.ir.members import declared_name, members_of
from hbvdsl.ir.program import Program

# A file or a fit's folder, a mapping or data frame of numbers or of columns, or anything with such `draws`.
Params = Any


@dataclass(frozen=True)
class Draws:
    """`given` names the parameters that were supplied. The rest have the spec's values."""

    labels: list[str]
    thetas: Float[np.ndarray, "draw parameter"]
    given: frozenset[str]


def check_names(program: Program, names: Any) -> None:
    for name in names:
        if name not in program.parameters:
            hint = suggest(str(name), program.parameters)
            if members := members_of(name, program.parameters):
                hint = f"it has several values, so name each, as in `{members[0]}`"
            elif members := members_of(declared_name(str(name)), program.parameters):
                hint = f"those of `{declared_name(name)}` run from `{members[0]}` to `{members[-1]}`"
            elif name in program.definitions:
                hint = (
                    "it is worked out from other values: set those, or declare it as a `param` with a number"
                )
            raise error("E0701", f"the model has no parameter `{name}`", hint=hint)


def _warn_of_short_walks(program: Program, given: frozenset[str]) -> None:
    """A fit has no knots for the time by which its spec's run has since been lengthened."""
    for name, parameter in program.parameters.items():
        if name not in given and parameter.prior:
            earlier = members_of(declared_name(name), names_in(parameter.prior.expressions, "param"))
            if given.intersection(earlier):
                message = f"the values that are given reach `{earlier[0]}`, but not `{name}`"
                hint = "`simulate` and `targets` use the spec's own for the rest. `forecast` carries each draw on"
                warnings.warn(HbvWarning(Diagnostic("W1502", message, parameter.span, hint)), stacklevel=4)
                return


def draws_from(program: Program, params: Params, fixed: Mapping[str, float]) -> Draws:
    labels: list[str] = []
    if isinstance(params, str | os.PathLike):
        from hbvdsl.data.parameters import read_parameters

        sets = read_parameters(Path(params), list(program.parameters))
        if sets.ignored:
            message = "these are not parameters of the model, and are ignored: " + ", ".join(sets.ignored)
            warnings.warn(HbvWarning(Diagnostic("W0701", message, Span(str(params)))), stacklevel=3)
        labels, params = sets.draws, sets.values
    params = {} if params is None else params if hasattr(params, "keys") else params.draws
    labels = labels or ([str(label) for label in np.atleast_1d(params["draw"])] if "draw" in params else [])
    names = [name for name in params if name in program.parameters or name not in ("draw", "chain")]
    check_names(program, names)
    columns = {name: np.asarray(params[name], float) for name in names}
    counts = {len(column) for column in columns.values() if column.ndim} | (
        {len(labels)} if labels else set()
    )
    if len(counts) > 1 or 0 in counts or any(column.ndim > 1 for column in columns.values()):
        raise error("E0702", "each parameter must be one number, or a list with one number for each draw")
    for name, column in columns.items():
        if not np.isfinite(column).all():
            raise error("E0702", f"a value of `{name}` is not a finite number")
    if columns:
        _warn_of_short_walks(program, frozenset([*columns, *fixed]))
    count = max(counts, default=1)
    thetas = np.empty((count, len(program.parameters)))
    for i, (name, parameter) in enumerate(program.parameters.items()):
        thetas[:, i] = fixed.get(name, columns.get(name, parameter.value))
    return Draws(labels or [str(i + 1) for i in range(count)], thetas, frozenset([*columns, *fixed]))
