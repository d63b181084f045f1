"""Loading a spec from Python."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from hbvdsl.analysis.engine import SOLVERS
from hbvdsl.analysis.program import Programs, analyse
from hbvdsl.diagnostics import HbvWarning, error, suggest

if TYPE_CHECKING:
    from hbvdsl.api.module import Model


def load(
    spec: str | os.PathLike[str],
    *,
    data: str | os.PathLike[str] | None = None,
    scenario: str | None = None,
    engine: str | None = None,
    solver: str | None = None,
    tolerance: float | None = None,
) -> Model:
    """Reads and checks a spec. Tables are read from `data`, or else from beside the spec.

    `engine` replaces the spec's `engine` line, as in "stochastic, cycle 1 day".
    """
    programs = checked(spec, data, engine, solver, tolerance)
    # JAX is slow to import, and a spec with errors never needs it.
    from hbvdsl.api.module import Model

    return Model._of(programs, solver, tolerance).with_scenario(scenario)


def checked(
    spec: str | os.PathLike[str],
    data: str | os.PathLike[str] | None,
    engine: str | None,
    solver: str | None,
    tolerance: float | None,
) -> Programs:
    if solver not in (None, *SOLVERS):
        raise error("E0707", f"there is no solver `{solver}`", hint=suggest(str(solver), SOLVERS))
    if tolerance is not None and not 1e-14 <= tolerance < 1:
        raise error("E0707", f"the tolerance must lie between 1e-14 and 1, not {tolerance:g}")
    programs = analyse(Path(spec), data=Path(data) if data else None, engine_line=engine)
    for warning in programs[None].warnings:
        warnings.warn(HbvWarning(warning), stacklevel=3)
    return programs
