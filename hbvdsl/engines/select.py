"""Chooses the engine that a program asks for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hbvdsl.engines.base import Engine
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window

if TYPE_CHECKING:
    from hbvdsl.engines.ode.run import Accuracy


def engine_for(program: Program, windows: Sequence[Window], accuracy: Accuracy) -> Engine:
    """Only the one that is chosen is imported."""
    match program.engine.name:
        case "markov":
            from hbvdsl.engines.markov.engine import MarkovEngine

            return MarkovEngine(program, windows)
        case "stochastic":
            from hbvdsl.engines.stochastic.engine import StochasticEngine

            return StochasticEngine(program, windows, accuracy)
        case "individuals":
            from hbvdsl.engines.individuals.engine import IndividualsEngine

            return IndividualsEngine(program, windows)
    from hbvdsl.engines.ode.engine import OdeEngine

    return OdeEngine(program, windows, accuracy)
