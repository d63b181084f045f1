"""NumPyro's No-U-Turn transition, compiled once and run in blocks that can be saved."""

from __future__ import annotations

import functools
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

from hbvdsl.compiler.runtime import in_many_kernels  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from numpyro.infer import hmc_util

from hbvdsl.inference.methods.nuts.centring import Centring, Spreads
from hbvdsl.inference.methods.nuts.leapfrog import MOST_HALVINGS, Carried, Walled, splitting_leapfrog
from hbvdsl.inference.methods.nuts.warp import Warp
from hbvdsl.inference.posterior.potential import Potential
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.search.gauss_newton import Matrix

MOST_DEPTH = 10
MOST_LENGTH = 10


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


class Kernel:
    """It moves in a warp's straight coordinates, but takes and gives scores, which outlast any one warp."""

    def __init__(self, potential: Potential) -> None:
        self.potential, self.spreads = potential, Spreads(potential.problem)
        self._compiled: dict[bool, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self.potential,)

    def _potential(self, target: Target, warp: Warp, straight: Any) -> tuple[Float[Array, ""], Array]:
        scores, stretching = warp.scores(straight, jnp)
        if target.centring:
            scores, shrinking = target.centring.scores(scores, self.spreads, jnp)
            stretching += shrinking
        potential, is_allowed = self.potential(target.inputs, scores)
        return potential + in_many_kernels(stretching), is_allowed

    def _transitions(
        self, target: Target, warp: Warp, first: Launch, length: Any, rate: Any, aim: Any
    ) -> Any:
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

    def _run(
        self, target: Target, warp: Warp, first: Launch, length: int, rate: float, aim: float
    ) -> dict[str, np.ndarray]:
        arrays, form = (
            jax.tree.map(np.asarray, (target, warp, first, length, rate, aim)),
            target.centring is None,
        )
        with self._lock:
            if form not in self._compiled:
                self._compiled[form] = jax.jit(self._transitions).lower(*arrays).compile()
        return {name: np.asarray(each)[:length] for name, each in self._compiled[form](*arrays).items()}

    def start(self, target: Target, scores: Scores) -> dict[str, np.ndarray]:
        """The potential and gradient, with no second program: a step of no length from a great height."""
        size = len(scores)
        momenta, keys = np.zeros((MOST_LENGTH, size)), np.zeros((MOST_LENGTH, 2), np.uint32)
        launch = Launch(scores, np.zeros(size), 1e300, momenta, np.eye(size), 0.0, 1, 0, keys)
        step = {
            name: each[0] for name, each in self._run(target, Warp.none(size), launch, 1, 0.0, 0.0).items()
        }
        return {"scores": step.pop("position")} | step

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        warp, scale = block.warp, block.scale
        position, gradient = warp.straightened(block.scores, block.gradient)
        launch = Launch(
            position=position,
            gradient=gradient,
            potential=block.potential + warp.scores(position)[1],
            momentum=block.rng.standard_normal((MOST_LENGTH, len(scale))) @ np.linalg.inv(scale),
            covariance=scale @ scale.T,
            step_size=block.step_size,
            depth=block.depth,
            # Split steps would hide from the warm-up that its step size is too long.
            halvings=0 if block.rate else MOST_HALVINGS,
            key=block.rng.integers(2**32, size=(MOST_LENGTH, 2), dtype=np.uint32),
        )
        record = self._run(block.posterior, warp, launch, block.length, block.rate, block.target)
        scores, stretching = warp.scores(record.pop("position"))
        return record | {
            "scores": scores,
            "gradient": warp.gradient_by_scores(scores, record["gradient"]),
            "potential": record["potential"] - stretching,
        }
