"""What a method is given, and what it hands back."""

from __future__ import annotations

import contextlib
import copy
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.execution.batches import Progress
from hbvdsl.execution.checkpoints import Checkpoint, State
from hbvdsl.inference.cost import usual_budget
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, Problem, Values

# Given a stage's description and its amount of work, this gives a function to call as work is done.
Stages = Callable[[str, int | None], contextlib.AbstractContextManager[Progress]]


@contextlib.contextmanager
def silent(description: str, total: int | None) -> Iterator[Progress]:
    yield lambda amount: None


@dataclass(frozen=True)
class Runs:
    """Draws, with what the model gave for each."""

    scores: Scores
    values: Values

    def __add__(self, more: Runs) -> Runs:
        return Runs(np.concatenate([self.scores, more.scores]), np.concatenate([self.values, more.values]))

    def __getitem__(self, chosen: Any) -> Runs:
        return Runs(self.scores[chosen], self.values[chosen])


@dataclass
class Sample:
    """A method's draws.

    `faults` say why it has not converged, and `cautions` what else a reader should know. `values` are those
    of each draw in turn, if the method has them. `method` names the one that made them, if that is not the one
    that was asked for, and `steps` say how it came to.
    """

    scores: Float[np.ndarray, "chain draw fitted"]
    values: Values | None
    prior_runs: Runs
    statistics: dict[str, Float[np.ndarray, "chain draw"]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    method: str | None = None
    steps: list[str] = field(default_factory=list)
    # More groups for posterior.nc.
    groups: dict[str, Any] = field(default_factory=dict)


class Job:
    """One fit in progress.

    Random numbers depend only on the seed and a label, so a resumed fit repeats them.
    """

    def __init__(
        self,
        problem: Problem,
        checkpoint: Checkpoint,
        stages: Stages,
        guesses: Scores,
        began: tuple[float, float],
    ) -> None:
        self.problem, self.checkpoint, self.stage, self.guesses = problem, checkpoint, stages, guesses
        self.settings: Mapping[str, Any] = checkpoint.header["settings"]
        self._prefix = ""
        # A new fit has run the model once, to check it.
        spent = checkpoint.header.get(
            "spent", {"simulations": 1, "failures": 0, "seconds": 0, "cpu_seconds": 0}
        )
        problem.simulations, problem.failures = spent["simulations"], spent["failures"]
        self._began = (began[0] - spent["seconds"], began[1] - spent["cpu_seconds"])

    def spent(self) -> dict[str, float]:
        return {
            "simulations": self.problem.simulations,
            "failures": self.problem.failures,
            "seconds": round(time.monotonic() - self._began[0], 2),
            "cpu_seconds": round(time.process_time() - self._began[1], 2),
        }

    def attempt(self, name: str, settings: Mapping[str, Any]) -> Job:
        """A part of this fit with its own settings, random numbers and stages in the checkpoint."""
        part = copy.copy(self)
        part.settings, part._prefix = {**self.settings, **settings}, f"{self._prefix}{name}:"
        return part

    @property
    def budget(self) -> int:
        return self.settings.get("budget") or usual_budget(self.problem)

    def can_afford(self, label: str, runs: int) -> bool:
        """The answer is saved, since a resumed fit asks again when it has spent more."""
        state = self.resumable(
            f"afford {label}", lambda: {"answer": self.problem.simulations + runs < self.budget}
        )
        return bool(state["answer"])

    def rng(self, label: str, *numbers: int) -> np.random.Generator:
        label = self._prefix + label
        return np.random.default_rng([self.settings["seed"], *label.encode(), len(numbers), *numbers])

    def saved(self, stage: str) -> State | None:
        return self.checkpoint.get(self._prefix + stage)

    def save_checkpoint(self, stage: str, state: Mapping[str, Any]) -> None:
        self.checkpoint.put(self._prefix + stage, state, spent=self.spent())

    def resumable(self, stage: str, work: Callable[[], Mapping[str, Any]]) -> State:
        """Does the work, unless the checkpoint has its result."""
        if self.saved(stage) is None:
            self.save_checkpoint(stage, work())
        return self.saved(stage) or {}

    def run(self, stage: str, description: str, scores: Scores) -> Runs:
        def work() -> dict[str, Any]:
            with self.stage(description, len(scores)) as advance:
                values = self.problem.simulate(self.problem.thetas(scores), self.rng(stage), advance)
            return {"scores": scores, "values": values}

        return Runs(**self.resumable(stage, work))

    def assess(self, stage: str, description: str, scores: Scores) -> tuple[Runs, ByDraw]:
        """Like `run`, with each draw's misfit, and only such values as the problem keeps."""
        problem = self.problem

        def work() -> dict[str, Any]:
            with self.stage(description, len(scores)) as advance:
                values, misfits = problem.assess(scores, self.rng(stage), advance)
            return {"scores": scores, "values": values, "misfits": misfits}

        state = self.resumable(stage, work)
        # Checkpoints of format 1 have all of the values, and no misfits.
        if "misfits" not in state:
            state["misfits"] = problem.misfits(state["values"], problem.thetas(state["scores"]))
        return Runs(state["scores"], problem.kept(state["values"])), state["misfits"]
