"""What a run of the model costs, by counting its work. A clock would let one seed give different fits."""

from __future__ import annotations

from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.ir.program import state_count

# In seconds of one core, to within a few times.
_A_STEP, _A_STATE_IN_A_STEP, _A_ROW = 5e-7, 3e-8, 1e-7
# Above this, an emulator repays the time that it takes to train.
_COSTLY = 1e-3
_BUDGET_SECONDS, _LEAST_BUDGET, _MOST_BUDGET = 600, 150_000, 4_000_000


def seconds_a_run(problem: Problem) -> float:
    steps = max(100, len({window.end for window in problem.evaluator.windows}))
    states = state_count(problem.program.compartments.values())
    return steps * (_A_STEP + _A_STATE_IN_A_STEP * states) + _A_ROW * len(problem.rows)


def is_costly(problem: Problem) -> bool:
    return seconds_a_run(problem) > _COSTLY


def usual_budget(problem: Problem) -> int:
    return int(min(max(_BUDGET_SECONDS / seconds_a_run(problem), _LEAST_BUDGET), _MOST_BUDGET))
