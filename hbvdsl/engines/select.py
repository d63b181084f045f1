"""Chooses the engine that a program asks for."""

from __future__ import annotations

from collections.abc import Sequence

from hbvdsl.engines.base import Engine
from hbvdsl.engines.ode.engine import OdeEngine
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window


def engine_for(program: Program, windows: Sequence[Window], accuracy: Accuracy) -> Engine:
    return OdeEngine(program, windows, accuracy)
