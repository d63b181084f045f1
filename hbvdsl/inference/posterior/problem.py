"""A model, its priors and its data, as the functions of normal scores that every method works with."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hbvdsl.compiler.dependence import informable
from hbvdsl.diagnostics import error
from hbvdsl.execution.batches import Progress
from hbvdsl.inference.posterior.backends import elementwise
from hbvdsl.inference.posterior.likelihoods import OBSERVED, PREDICTED, ByRow, Likelihood
from hbvdsl.inference.posterior.priors import Prior, Scores, Thetas
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window
from hbvdsl.model.compiled import Model
from hbvdsl.model.evaluator import keys_for

# What one run gives: a value for each row of data, then one for each `require`.
Values = Float[np.ndarray, "*draw window"]
ByDraw = Float[np.ndarray, "*draw"]
# Arrays of draws by rows are worked on in blocks of this size, which bounds the memory.
_BLOCK_CELLS = 1_000_000
_MOST_ROWS_KEPT = 2500
_LEAST_DISTANCE = 1e-24


def blocks(count: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK_CELLS // width, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def _in_blocks(function: Callable[[Values, Thetas], ByDraw], values: Values, thetas: Thetas) -> ByDraw:
    if values.ndim != 2 or values.size <= _BLOCK_CELLS:
        return function(values, thetas)
    return np.concatenate([function(values[some], thetas[some]) for some in blocks(*values.shape)])


def windows_of(program: Program) -> list[Window]:
    if not any(row.weight > 0 for row in program.observations):
        raise error(
            "E0801",
            "every row of data has a weight of 0" if program.observations else "the spec has no data to fit",
            hint="" if program.observations else 'add `observe "file.csv" { outcome ~ Likelihood(...) }`',
        )
    return [each.window for each in program.observations] + [each.window for each in program.requirements]


class Problem:
    """`objective` is `likelihood` or `distance`. With `smooth`, discrete priors are relaxed."""

    # For stored programs: see compiler/blueprint.py.
    run_time = ("observed", "weights", "lows", "highs", "base")
    host_only = ("rows", "simulations", "failures", "steps")

    def __init__(self, model: Model, objective: str, *, smooth: bool) -> None:
        self.program = program = model.program
        self.objective, self.smooth, self.rows = objective, smooth, program.observations
        windows = windows_of(program)
        self.evaluator = model.evaluator(windows)
        self.observed = np.array([row.value for row in self.rows])
        self.weights = np.array([row.weight for row in self.rows])
        self.counted_rows = int(np.sum(self.weights > 0))
        self.likelihood = Likelihood(self.rows)
        self.lows = np.array([each.low for each in program.requirements])
        self.highs = np.array([each.high for each in program.requirements])
        stated = {row.likelihood for row in self.rows if row.likelihood and row.weight > 0}
        if objective == "likelihood" and not stated:
            raise error(
                "E0803",
                "no row of data has a likelihood",
                hint="add a line such as `outcome ~ Poisson()` to `observe`, or use `--objective distance`",
            )
        also = [program.distance] if objective == "distance" else [a for each in stated for a in each.args]
        self.prior = Prior(program, informable(program, windows, also, model.fixed), relaxed=smooth)
        self.size = len(self.prior.names)
        self.base: Thetas = np.asarray(model.theta())
        self.simulations, self.failures = 0, 0
        # With very many rows it is better to run a few draws again than to hold them all.
        self.keeps_values = len(windows) <= _MOST_ROWS_KEPT or self.evaluator.engine.is_random

    @functools.cached_property
    def steps(self) -> int:
        """The solver's, at the spec's own values."""
        return self.evaluator.steps(self.base)

    def part(self, rows: slice) -> Problem:
        """The same, for reading some of the rows of values that have been simulated already."""
        part = copy.copy(self)
        part.rows, part.observed, part.weights = self.rows[rows], self.observed[rows], self.weights[rows]
        part.likelihood = Likelihood(part.rows)
        return part

    def thetas(self, scores: Scores) -> Thetas:
        return self.prior.thetas(scores, self.base)

    def simulate(
        self, thetas: Thetas, rng: np.random.Generator | None = None, progress: Progress | None = None
    ) -> Values:
        """Runs each draw, and counts it.

        A failed run gives NaN. `rng` gives each run its own random numbers.
        """
        values = np.full((len(thetas), len(self.evaluator.windows)), np.nan)
        valid = np.flatnonzero(np.isfinite(thetas).all(1))
        self.simulations += len(valid)
        if not len(valid):
            return values
        if self.smooth:
            keys = keys_for(0, len(valid))
            for rows, part in self.evaluator.batched.parts(thetas[valid], keys, progress=progress):
                values[valid[rows]] = part.values
                self.failures += int(np.count_nonzero(part.status))
            return values
        seed = 0 if rng is None else int(rng.integers(2**63))
        readings = self.evaluator.read(thetas[valid], seed, progress)
        values[valid] = readings.values
        self.failures += len(readings.failed)
        return values

    def assess(
        self, scores: Scores, rng: np.random.Generator | None = None, progress: Progress | None = None
    ) -> tuple[Values, ByDraw]:
        """Runs each draw, and gives what is `kept` of its values, and its misfit."""
        kept, misfits = [self.kept(np.empty((0, len(self.evaluator.windows))))], [np.empty(0)]
        for some in [slice(None)] if self.keeps_values else blocks(len(scores), len(self.rows)):
            thetas = self.thetas(scores[some])
            values = self.simulate(thetas, rng, progress)
            kept.append(self.kept(values))
            misfits.append(self.misfits(values, thetas))
        return np.concatenate(kept), np.concatenate(misfits)

    def kept(self, values: Values) -> Values:
        return values if self.keeps_values else np.empty((len(values), 0))

    def misfits(self, values: Values, thetas: Thetas) -> ByDraw:
        """What a method ranks draws by: the loss, or for ABC the distance. Infinite if one is not allowed."""
        if not self.smooth:
            return self.distances(values, thetas)
        return np.where(self.is_allowed(values), self.loss(values, thetas), np.inf)

    def predicted(self, values: Values) -> ByRow:
        return values[..., : len(self.observed)]

    def bounded(self, values: Values) -> Float[np.ndarray, "*draw requirement"]:
        return values[..., len(self.observed) :]

    def is_allowed(self, values: Values) -> Bool[np.ndarray, "*draw"]:
        """Whether the run succeeded, and met every `require`."""
        bounded = self.bounded(values)
        inside = ((bounded >= self.lows) & (bounded <= self.highs)).all(-1)
        return inside & (self.predicted(values) == self.predicted(values)).any(-1)

    def known(self, thetas: Thetas, xp: Any = np) -> dict[Expr, Any]:
        """The data, and the parameters in the program's scenario, shaped to broadcast over rows."""
        program = self.program
        known = {build.param(name): thetas[..., i, None] for i, name in enumerate(program.parameters)}
        settings = program.scenarios[program.scenario].settings if program.scenario else {}
        changed = {build.param(name): elementwise(expr, known, xp) for name, expr in settings.items()}
        return known | changed | {OBSERVED: self.observed}

    def shares(self, predicted: ByRow, thetas: Thetas, xp: Any = np) -> ByRow:
        """Each row's share of the distance."""
        leaves = self.known(thetas, xp) | {build.column("weight"): self.weights, PREDICTED: predicted}
        shares = elementwise(self.program.distance, leaves, xp) + xp.zeros(predicted.shape)
        return xp.where(self.weights > 0, xp.where(xp.isnan(shares), np.inf, shares), 0.0)

    def distances(self, values: Values, thetas: Thetas) -> ByDraw:
        """Infinite for a draw that is not allowed."""
        totals = _in_blocks(lambda v, t: self.shares(self.predicted(v), t).sum(-1), values, thetas)
        return np.where(self.is_allowed(values), totals, np.inf)

    def row_losses(self, values: Values, thetas: Thetas, xp: Any = np) -> ByRow:
        if self.objective == "distance":
            return self.shares(self.predicted(values), thetas, xp)
        logs = self.likelihood.log_densities(self.predicted(values), self.known(thetas, xp), xp)
        return -self.weights * xp.where(self.weights > 0, logs, 0.0)

    def loss(self, values: Values, thetas: Thetas, xp: Any = np) -> ByDraw:
        """Minus the log likelihood. A distance counts as a sum of squares whose scale is unknown."""
        with np.errstate(all="ignore"):
            total = _in_blocks(lambda v, t: self.row_losses(v, t, xp).sum(-1), values, thetas)
            if self.objective == "distance":
                total = self.counted_rows / 2 * xp.log(total + _LEAST_DISTANCE)
        return xp.where(xp.isnan(total), np.inf, total)

    def curvatures(self, values: Values, theta: Thetas) -> ByRow:
        """A positive stand-in for the second derivative of `loss` by each row's value."""
        predicted = self.predicted(values)
        with np.errstate(all="ignore"):
            if self.objective == "likelihood":
                curvatures = self.weights * self.likelihood.curvatures(predicted, self.known(theta))
            else:
                # The slope over the gap, which serves absolute distances as well as squared ones.
                gap, least = predicted - self.observed, 1e-9 * np.abs(self.observed)
                gap = np.where(np.abs(gap) > least, gap, least)
                far, near = (self.shares(self.observed + share * gap, theta) for share in (1.01, 0.99))
                scale = self.counted_rows / 2 / (self.shares(predicted, theta).sum() + _LEAST_DISTANCE)
                curvatures = scale * np.abs(far - near) / (0.02 * gap**2)
        return np.where(np.isfinite(curvatures) & (curvatures > 0), curvatures, 0.0)
