"""The next-generation matrix F V⁻¹ of van den Driessche and Watmough (2002), by forward differentiation.

F has the rates at which infected people cause new infections, and V those at which they move on. V is sparse,
so it is built and factorised. F is dense, so it is only ever applied to a few columns.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence

from hbvdsl.compiler.lower import evaluate, parameter_values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from jaxtyping import Array, Float

from hbvdsl.analysis.transmission.roles import Roles
from hbvdsl.compiler.system import changes
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.ageing import growing_older
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Compartment, Program

Vector = Float[np.ndarray, " cell"]
Block = Float[np.ndarray, "cell column"]

# Slopes are taken just above no infection, so that guards such as `max(I, 0)` and `if I > 0` are past their
# corner. A slope that is larger at the second share than at the first has no limit.
_TRACES = (1e-30, 1e-60)
_COLUMNS = 128
_NUDGE = 1e-7
_MOST_FIRST_STATES = 5_000


def size_of(compartment: Compartment) -> int:
    return math.prod(shape_of(compartment.axes))


def _unpacked(compartments: Sequence[Compartment], cells: Float[Array, " cell"]) -> dict[Expr, Array]:
    parts = jnp.split(cells, np.cumsum([size_of(each) for each in compartments]))
    return {c.state: part.reshape(shape_of(c.axes)) for c, part in zip(compartments, parts, strict=False)}


class NextGeneration:
    def __init__(self, program: Program, roles: Roles) -> None:
        self.program = program
        self.infected = [program.compartments[name] for name in roles.infected]
        self.others = [each for name, each in program.compartments.items() if name not in roles.infected]
        self.size = sum(map(size_of, self.infected))
        new = [leg for legs in roles.new.values() for leg in legs]
        moves = changes(leg for flow in program.flows.values() for leg in flow.legs if leg not in new)
        ageing = program.ageing
        for state in (each.state for each in self.infected):
            if ageing and ageing.axis in state.axes:
                older = growing_older(state, ageing)
                moves[state] = build.add(moves.get(state, build.ZERO), older)
        self._routes = len(roles.new)
        self._moves = jax.jit(self._slopes([moves]))
        self._infections = jax.jit(self._slopes([changes(legs) for legs in roles.new.values()]))

    def _slopes(self, parts: list[dict[Expr, Expr]]) -> Callable[..., Float[Array, "part cell column"]]:
        """Each part's Jacobian by the infected states, times a block of columns."""
        rates = [[build.widen(p.get(c.state, build.ZERO), c.axes) for c in self.infected] for p in parts]
        # A stratum with nobody in it gets no trace, which would be all of its people.
        neighbours = [
            build.widen(
                build.add(*(build.total(o.state, set(o.axes) - set(c.axes)) for o in self.others))
                if self.others
                else build.ONE,
                c.axes,
            )
            for c in self.infected
        ]

        def slopes(theta: Array, time: Array, people: Array, trace: Array, columns: Array) -> Array:
            known = parameter_values(self.program, theta) | _unpacked(self.others, people)
            known[build.TIME] = time

            def flat(exprs: list[Expr], more: dict[Expr, Array]) -> Array:
                return jnp.concatenate([each.ravel() for each in evaluate(exprs, known | more)])

            def flows(cells: Array) -> Array:
                return flat([each for part in rates for each in part], _unpacked(self.infected, cells))

            along = jax.linearize(flows, trace * flat(neighbours, {}))[1]
            return jax.vmap(along, 1, 1)(columns).reshape(len(parts), self.size, -1)

        return slopes

    def _cell(self, index: int) -> tuple[Compartment, str]:
        for compartment in self.infected:
            if index < size_of(compartment):
                break
            index -= size_of(compartment)
        where = zip(compartment.axes, np.unravel_index(index, shape_of(compartment.axes)), strict=True)
        labels = ", ".join(f"{axis.name} = {axis.labels[i]}" for axis, i in where)
        return compartment, f"`{compartment.name}[{labels}]`" if labels else f"`{compartment.name}`"

    def _check_slopes(self, theta: Vector, time: float, people: Vector) -> None:
        ones = np.ones((self.size, 1))
        near, nearer = (
            np.concatenate([f(theta, time, people, t, ones) for f in (self._infections, self._moves)])[..., 0]
            for t in _TRACES
        )
        faulty = ~np.isfinite(near) | ~np.isclose(near, nearer, rtol=1e-6, atol=1e-9)
        faulty[:-1] |= near[:-1] < -1e-12
        if faulty.any():
            compartment, name = self._cell(int(faulty.any(0).argmax()))
            raise error(
                "E1306",
                f"at time {time:g}, the flows of {name} are not in proportion to a small number of infected",
                compartment.span,
                "look for a power such as `I ^ 0.9`, a division by 0 or a negative rate",
            )

    def _stays(self, theta: Vector, time: float, people: Vector) -> Callable[[Block], Block]:
        """V⁻¹: from new infections, the time that they spend in each state."""
        width, blocks = min(self.size, _COLUMNS), []
        for first in range(0, self.size, width):
            block = self._moves(theta, time, people, _TRACES[0], np.eye(self.size, width, -first))
            block = -np.asarray(block)[0, :, : self.size - first]
            blocks.append(scipy.sparse.csc_array(np.where(np.abs(block) > 1e-20, block, 0)))
        exits = scipy.sparse.hstack(blocks, format="csc")
        # A very slow extra exit lets a singular matrix be factorised, and shows where people stay for ever.
        slow = 1e-14 * (abs(exits).max() or 1)
        factors = scipy.sparse.linalg.splu(exits + slow * scipy.sparse.eye_array(self.size, format="csc"))
        lifetimes = factors.solve(np.ones(self.size), "T")
        endless = ~((lifetimes > 0) & (lifetimes < 1e-4 / slow))
        if endless.any():
            compartment, name = self._cell(int(np.flatnonzero(endless)[-1]))
            raise error(
                "E1305",
                f"at time {time:g}, infection in {name} never ends, so the reproduction number is infinite",
                compartment.span,
                "give it a flow of recovery or death",
            )
        # The second term gives back what the extra exit took.
        return lambda cases: (first := factors.solve(cases)) + slow * factors.solve(first)

    def _by_route(self, theta: Vector, time: float, people: Vector) -> Float[np.ndarray, "route case cause"]:
        """F V⁻¹, over only the states in which an infection can begin. It has the same radius."""
        stays = self._stays(theta, time, people)

        def offspring(columns: Block) -> Float[np.ndarray, "route cell column"]:
            return np.asarray(self._infections(theta, time, people, _TRACES[0], columns))

        first = np.flatnonzero(offspring(np.ones((self.size, 1))).sum((0, 2)) > 1e-20)
        if len(first) > _MOST_FIRST_STATES:
            message = f"`r0` takes up to {_MOST_FIRST_STATES:,} states in which an infection can begin"
            raise error("E1304", message, hint="use a variant of the spec with wider bins")
        matrices, width = np.zeros((self._routes, len(first), len(first))), min(self.size, _COLUMNS)
        for start in range(0, len(first), width):
            chosen, cases = first[start : start + width], np.zeros((self.size, width))
            cases[chosen, np.arange(len(chosen))] = 1
            matrices[:, :, start : start + width] = offspring(stays(cases))[:, first, : len(chosen)]
        return matrices

    def solve(self, theta: Vector, time: float, people: Vector) -> Float[np.ndarray, " 1+route"]:
        """The reproduction number, and then each route's part of it. `people` are the uninfected."""
        self._check_slopes(theta, time, people)
        routes = self._by_route(theta, time, people)
        matrix = routes.sum(0)
        whole = _spectral_radius(matrix)
        if self._routes == 1:
            return np.array([whole, whole])
        # Scaling every route scales the radius, so its slopes by their scales add up to it.
        parts = np.array([_spectral_radius(matrix + _NUDGE * route) - whole for route in routes])
        parts[parts < 1e-6 * _NUDGE * whole] = 0
        return np.array([whole, *(whole * parts / (parts.sum() or 1))])


def _spectral_radius(matrix: Float[np.ndarray, "case cause"]) -> float:
    """Groups with only one-way infection between them, as ages may be, are taken apart. Together they can
    share an eigenvalue many times over, which rounding would then shift far.
    """
    links = scipy.sparse.csr_array(matrix > 1e-18 * matrix.max(initial=0))
    count, groups = scipy.sparse.csgraph.connected_components(links, connection="strong")
    return max((_perron_root(matrix[np.ix_(groups == i, groups == i)]) for i in range(count)), default=0.0)


def _perron_root(matrix: Float[np.ndarray, "case cause"]) -> float:
    if len(matrix) > _COLUMNS:
        with contextlib.suppress(scipy.sparse.linalg.ArpackError):
            (root,), _ = scipy.sparse.linalg.eigs(matrix, 1, which="LR", v0=matrix.sum(1), maxiter=50)
            return float(abs(root))
    return float(np.abs(np.linalg.eigvals(matrix)).max())
