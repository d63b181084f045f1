"""What a run of the model costs, by counting its work. A clock would let one seed give different fits."""

from __future__ import annotations

from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.ir.program import state_count

# In seconds of one core, to within a few times.
_A_STEP, _A_STATE_IN_A_STEP, _A_ROW, _A_PARAMETER = 5e-7, 2e-8, 1e-7, 2e-7
# Above this, an emulator repays the time that it takes to train.
_COSTLY = 1e-3
_BUDGET_SECONDS, _LEAST_BUDGET, _MOST_BUDGET = 600, 150_000, 4_000_000
RUNS_A_GRADIENT = 4
# Compiling a gradient takes this many seconds, and as long again as this many runs.
_COMPILING_SECONDS, _COMPILING_RUNS = 3, 1500


def seconds_a_run(problem: Problem) -> float:
    a_step = _A_STEP + _A_STATE_IN_A_STEP * state_count(problem.program.compartments.values())
    return problem.steps * a_step + _A_ROW * len(problem.rows) + _A_PARAMETER * problem.size


def is_costly(problem: Problem) -> bool:
    return seconds_a_run(problem) > _COSTLY


def repays_gradient(problem: Problem, runs_saved: float) -> bool:
    spare = runs_saved - _COMPILING_RUNS
    return spare > 0 and spare * seconds_a_run(problem) > _COMPILING_SECONDS


def usual_budget(problem: Problem) -> int:
    return int(min(max(_BUDGET_SECONDS / seconds_a_run(problem), _LEAST_BUDGET), _MOST_BUDGET))
