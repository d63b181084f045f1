"""Chooses the engine that a program asks for."""

from __future__ import annotations

from collections.abc import Sequence

from hbvdsl.engines.base import Engine
from hbvdsl.engines.individuals.engine import IndividualsEngine
from hbvdsl.engines.markov.engine import MarkovEngine
from hbvdsl.engines.ode.engine import OdeEngine
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.engines.stochastic.engine import StochasticEngine
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window


def engine_for(program: Program, windows: Sequence[Window], accuracy: Accuracy) -> Engine:
    match program.engine.name:
        case "markov":
            return MarkovEngine(program, windows)
        case "stochastic":
            return StochasticEngine(program, windows, accuracy)
        case "individuals":
            return IndividualsEngine(program, windows)
    return OdeEngine(program, windows, accuracy)
