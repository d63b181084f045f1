"""A leapfrog step that splits into shorter ones where the posterior is too steep for it.

One step size cannot suit both the bulk of a posterior and a narrow tail, where a chain would stall or
diverge. So a step is halved until the energy holds steady along it. The sampler stays exact if the way back
would be halved as often. Where it would not, the step is one-way, and the trajectory ends before it. It
also ends before a sound step that breaks a `require`. Neither is a divergence.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from numpyro.infer import hmc_util
from numpyro.infer.hmc_util import IntegratorState as Point

from hbvdsl.compiler.trees import either

MOST_HALVINGS = 4
_MOST_DRIFT = 1.5
# The rise in energy that NumPyro calls a divergence.
_DIVERGENCE = 1000
# The potential at a position, and whether the position is allowed.
Walled = Callable[[Array], tuple[Array, Array]]


class Carried(NamedTuple):
    """NumPyro's tree hands a gradient from step to step without reading it, so this travels in its place."""

    gradient: Float[Array, " fitted"]
    potential: Float[Array, ""]
    gradients_taken: Int[Array, ""] | int = 0
    is_one_way: Bool[Array, ""] | bool = False
    is_at_a_wall: Bool[Array, ""] | bool = False


class _Search(NamedTuple):
    end: Point
    halvings: Int[Array, ""] | int
    gradients_taken: Int[Array, ""] | int
    is_going_back: Bool[Array, ""] | bool = False
    is_one_way: Bool[Array, ""] | bool = False
    is_over: Bool[Array, ""] | bool = False


def splitting_leapfrog(
    potential: Walled, most_halvings: Int[Array, ""]
) -> Callable[[Array, Array, Any], Point]:
    """An integrator for NumPyro's `build_tree`, whose state holds a `Carried` as its gradient."""
    kinetic = hmc_util.euclidean_kinetic_energy

    def leapfrog(length: Array, covariance: Array, point: Any) -> Point:
        """Here a point holds its gradient together with whether it is allowed."""
        momentum = point.r - length / 2 * point.z_grad[0]
        position = point.z + length * covariance @ momentum
        (value, is_allowed), gradient = jax.value_and_grad(potential, has_aux=True)(position)
        return Point(position, momentum - length / 2 * gradient, value, (gradient, is_allowed))

    def cross(start: Point, length: Array, covariance: Array, halvings: Any) -> tuple[Point, Array, Any]:
        """Where it got to, whether shorter steps are called for, and the gradients that it took."""

        def energy(point: Point) -> Array:
            return point.potential_energy + kinetic(covariance, point.r)

        def is_rough(low: Array, high: Array) -> Array:
            return (high - low > _MOST_DRIFT) & (halvings < most_halvings)

        def step(state: Any) -> Any:
            point, low, high, count = state
            point = leapfrog(length / 2**halvings, covariance, point)
            return point, jnp.minimum(low, energy(point)), jnp.maximum(high, energy(point)), count + 1

        def goes_on(state: Any) -> Array:
            _, low, high, count = state
            return (count < 2**halvings) & jnp.isfinite(high) & ~is_rough(low, high)

        end, low, high, count = jax.lax.while_loop(goes_on, step, (start, energy(start), energy(start), 0))
        # Shorter steps would only meet a failed solve again.
        return end, is_rough(low, high) & jnp.isfinite(high), count

    def update(length: Array, covariance: Array, state: Any) -> Point:
        position, momentum, _, carried = state
        start = Point(position, momentum, carried.potential, (carried.gradient, jnp.array(True)))

        # One loop goes both ways, so that the model's gradient is compiled once.
        def attempt(search: _Search) -> _Search:
            back = search.is_going_back
            reached, is_rough, count = cross(
                either(back, search.end, start),
                jnp.where(back, -length, length),
                covariance,
                search.halvings,
            )
            end, is_one_way = either(back, search.end, reached), back & ~is_rough
            back = back | ~is_rough
            halvings = search.halvings + jnp.where(back, -1, 1)
            is_over = is_one_way | (halvings < 0) | (back & ~jnp.isfinite(end.potential_energy))
            return _Search(end, halvings, search.gradients_taken + count, back, is_one_way, is_over)

        first = _Search(start, 0, carried.gradients_taken)
        found = jax.lax.while_loop(lambda search: jnp.logical_not(search.is_over), attempt, first)
        end, (gradient, is_allowed) = found.end, found.end.z_grad
        rise = (
            end.potential_energy
            - carried.potential
            + kinetic(covariance, end.r)
            - kinetic(covariance, momentum)
        )
        potential = jnp.where(found.is_one_way | ~is_allowed, jnp.inf, end.potential_energy)
        is_at_a_wall = ~is_allowed & (rise < _DIVERGENCE)
        carried = Carried(gradient, potential, found.gradients_taken, found.is_one_way, is_at_a_wall)
        return Point(end.z, end.r, potential, carried)

    return update
