"""NumPyro's No-U-Turn transition, compiled once and run in blocks that can be saved."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

from hbvdsl.compiler.runtime import in_many_kernels  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from numpyro.infer import hmc_util

from hbvdsl.compiler.stored import Stored
from hbvdsl.execution.cluster import current_cluster
from hbvdsl.execution.devices import chosen_devices, wants_a_gpu
from hbvdsl.execution.tasks import run_tasks
from hbvdsl.inference.methods.nuts.centring import Centring, Spreads
from hbvdsl.inference.methods.nuts.leapfrog import MOST_HALVINGS, Carried, Walled, splitting_leapfrog
from hbvdsl.inference.methods.nuts.warp import Warp
from hbvdsl.inference.posterior.potential import Potential
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.search.gauss_newton import Matrix
from hbvdsl.ir.program import state_count

MOST_DEPTH = 10
MOST_LENGTH = 10
# Each transition's draw and statistics.
Record = dict[str, np.ndarray]


class Target(NamedTuple):
    """What the chains sample: a potential's inputs, and the coordinates that stand for the scores."""

    inputs: Any
    centring: Centring | None


@dataclass(frozen=True)
class Block:
    """A stretch of one chain. A `rate` above 0 lets the step size move towards the `target` acceptance."""

    posterior: Target
    scores: Scores
    gradient: Scores
    potential: float
    warp: Warp
    scale: Matrix
    step_size: float
    rate: float
    target: float
    depth: int
    length: int
    rng: np.random.Generator

    def launch(self) -> Launch:
        position, gradient = self.warp.straightened(self.scores, self.gradient)
        return Launch(
            position=position,
            gradient=gradient,
            potential=self.potential + self.warp.scores(position)[1],
            momentum=self.rng.standard_normal((MOST_LENGTH, len(self.scale))) @ np.linalg.inv(self.scale),
            covariance=self.scale @ self.scale.T,
            step_size=self.step_size,
            depth=self.depth,
            # Split steps would hide from the warm-up that its step size is too long.
            halvings=0 if self.rate else MOST_HALVINGS,
            key=self.rng.integers(2**32, size=(MOST_LENGTH, 2), dtype=np.uint32),
        )


class Launch(NamedTuple):
    """All that one transition starts from."""

    position: Scores
    gradient: Scores
    potential: float | Float[np.ndarray, ""]
    momentum: Scores
    covariance: Matrix
    step_size: float
    depth: int
    halvings: int
    key: UInt32[np.ndarray, " 2"]


def transition(potential: Walled, launch: Any) -> dict[str, Array]:
    """The next draw from a `Launch`, with its statistics. `n_steps` counts every gradient."""
    carried = Carried(launch.gradient, launch.potential)
    tree = hmc_util.build_tree(
        splitting_leapfrog(potential, launch.halvings),
        hmc_util.euclidean_kinetic_energy,
        hmc_util.IntegratorState(launch.position, launch.momentum, launch.potential, carried),
        launch.covariance,
        launch.step_size,
        jax.random.wrap_key_data(launch.key, impl="threefry2x32"),
        max_tree_depth=(launch.depth, MOST_DEPTH),
    )
    left, right = tree.z_left_grad, tree.z_right_grad
    return {
        "position": tree.z_proposal,
        "gradient": tree.z_proposal_grad.gradient,
        "potential": tree.z_proposal_pe,
        "energy": tree.z_proposal_energy,
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
        "n_steps": left.gradients_taken + right.gradients_taken,
        "tree_depth": tree.depth,
        "diverging": tree.diverging
        & ~(left.is_one_way | right.is_one_way | left.is_at_a_wall | right.is_at_a_wall),
    }


@dataclass(frozen=True)
class _Transitions:
    """One chain's, as a function for JAX."""

    potential: Potential
    spreads: Spreads

    def _potential(self, target: Target, warp: Warp, straight: Any) -> tuple[Float[Array, ""], Array]:
        scores, stretching = warp.scores(straight, jnp)
        if target.centring:
            scores, shrinking = target.centring.scores(scores, self.spreads, jnp)
            stretching += shrinking
        potential, is_allowed = self.potential(target.inputs, scores)
        return potential + in_many_kernels(stretching), is_allowed

    def __call__(self, target: Target, warp: Warp, first: Launch, length: Any, rate: Any, aim: Any) -> Any:
        """The launch has a momentum and a key for each transition. One call makes them all, as calls are slow."""
        step = jax.jit(functools.partial(transition, functools.partial(self._potential, target, warp)))

        def numbered(launch: Launch, i: Any) -> Launch:
            return launch._replace(momentum=first.momentum[i], key=first.key[i])

        def advance(i: Any, state: Any) -> Any:
            launch, record = state
            end = step(numbered(launch, i))
            end["step_size"] = launch.step_size * jnp.exp(rate * (end["acceptance_rate"] - aim))
            launch = launch._replace(**{name: end[name] for name in Launch._fields if name in end})
            return launch, {name: each.at[i].set(end[name]) for name, each in record.items()}

        shapes = jax.eval_shape(step, numbered(first, 0)) | {"step_size": first.step_size}
        empty = {name: jnp.zeros((MOST_LENGTH, *each.shape), each.dtype) for name, each in shapes.items()}
        return jax.lax.fori_loop(0, length, advance, (first, empty))[1]

    def side_by_side(self, target: Target, warp: Warp, firsts: Launch, *settings: Any) -> Any:
        """The launches are stacked, one for each chain. Each transition lasts as long as the slowest chain's."""
        return jax.vmap(lambda first: self(target, warp, first, *settings))(firsts)


class Kernel:
    """It moves in a warp's straight coordinates, but takes and gives scores, which outlast any one warp."""

    def __init__(self, potential: Potential) -> None:
        self.potential, self.spreads = potential, Spreads(potential.problem)
        transitions = _Transitions(potential, self.spreads)
        self._one, self._several = Stored(transitions), Stored(transitions.side_by_side)

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self.potential,)

    def is_on_a_gpu(self, chains: int) -> bool:
        """A cluster's workers take a chain each, on their cores."""
        states = (
            chains * self.potential.runs * state_count(self.potential.problem.program.compartments.values())
        )
        return not current_cluster() and wants_a_gpu(states) and chosen_devices()[0].platform != "cpu"

    def _run(
        self, target: Target, warp: Warp, firsts: Sequence[Launch], *settings: float, together: bool
    ) -> list[Record]:
        """The settings are the length, the rate and the aim."""
        with jax.default_device(chosen_devices(on_gpus=together)[0]):
            if together:
                stacked = jax.tree.map(lambda *each: np.stack(each), *firsts)
                whole = jax.tree.map(np.asarray, self._several(target, warp, stacked, *settings))
                records = [jax.tree.map(itemgetter(i), whole) for i in range(len(firsts))]
            else:
                records = [self._one(target, warp, first, *settings) for first in firsts]
        return [
            {name: np.asarray(each)[: int(settings[0])] for name, each in record.items()}
            for record in records
        ]

    def start(self, target: Target, scores: Scores, chains: int) -> Record:
        """The potential and gradient, with no second program: a step of no length from a great height."""
        size, together = len(scores), self.is_on_a_gpu(chains)
        momenta, keys = np.zeros((MOST_LENGTH, size)), np.zeros((MOST_LENGTH, 2), np.uint32)
        firsts = [Launch(scores, np.zeros(size), 1e300, momenta, np.eye(size), 0.0, 1, 0, keys)]
        firsts *= chains if together else 1
        record = self._run(target, Warp.none(size), firsts, 1, 0.0, 0.0, together=together)[0]
        step = {name: each[0] for name, each in record.items()}
        return {"scores": step.pop("position")} | step

    def advance(self, blocks: Sequence[Block]) -> list[Record]:
        """A block of each chain, with the same settings: side by side on a GPU, and otherwise as a task each."""
        if self.is_on_a_gpu(len(blocks)):
            return self._advanced(blocks, together=True)
        return list(run_tasks(self, blocks))

    def __call__(self, block: Block) -> Record:
        return self._advanced([block], together=False)[0]

    def _advanced(self, blocks: Sequence[Block], *, together: bool) -> list[Record]:
        like, firsts = blocks[0], [block.launch() for block in blocks]
        records = self._run(
            like.posterior, like.warp, firsts, like.length, like.rate, like.target, together=together
        )
        return [_in_scores(like.warp, record) for record in records]


def _in_scores(warp: Warp, record: Record) -> Record:
    scores, stretching = warp.scores(record.pop("position"))
    return record | {
        "scores": scores,
        "gradient": warp.gradient_by_scores(scores, record["gradient"]),
        "potential": record["potential"] - stretching,
    }
