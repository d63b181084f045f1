"""What a careful person writes with diffrax: a scatter-add for each flow, and Tsit5.

It is jitted, computes its rates outside the vector field, declares its jumps and saves only the end state.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.baselines.inputs import (
    AGES,
    BAND,
    DE,
    END,
    IE,
    IN,
    RESCALE,
    SEX_AT_BIRTH,
    START,
    Demography,
    R,
    S,
    rates,
)

jax.config.update("jax_enable_x64", True)


def population_run(data: Demography) -> Callable[..., Float[Array, "compartment sex age"]]:
    in_band = np.eye(4)[BAND]

    def between(table: np.ndarray, t: Array) -> Array:
        years = jnp.asarray(data.years)
        i = jnp.clip(jnp.searchsorted(years, t, side="right", method="compare_all") - 1, 0, len(years) - 2)
        share = (t - years[i]) / (years[i + 1] - years[i])
        return (1 - share) * jnp.asarray(table)[i] + share * jnp.asarray(table)[i + 1]

    @jax.jit
    def run(p: dict[str, float], tolerance: float) -> Array:
        flows, chronic, waifw = rates(p, jnp)

        def field(t: Any, y: Array, _: None) -> Array:
            positive, negative, everyone = y[IE] + y[DE], y[IN:R].sum(0), y.sum(0)
            infectious = (p["alpha"] * positive + negative).sum(0) @ in_band / (everyone.sum(0) @ in_band)
            force = (waifw @ infectious)[BAND]
            coverage = jnp.asarray(data.coverage)[jnp.sum(data.coverage_years <= t)]
            vaccination = -jnp.log(1 - p["v_eff"] * coverage) / 0.5 * (AGES < 1)
            dy = (-(2 + between(data.net_loss, t)) * y).at[:, :, 1:].add(2 * y[:, :, :-1])
            for source, target, rate in [
                *flows,
                (S, IE, force * chronic),
                (S, R, force * (1 - chronic)),
                (S, R, vaccination),
            ]:
                moved = rate * y[source]
                dy = dy.at[source].add(-moved)
                dy = dy if target is None else dy.at[target].add(moved)
            fertility = between(data.fertility, t)
            infected = p["p0"] * fertility @ (p["mtct_e"] * positive[0] + p["mtct_n"] * negative[0])
            dy = dy.at[IE, :, 0].add(SEX_AT_BIRTH * infected)
            return dy.at[S, :, 0].add(SEX_AT_BIRTH * (fertility @ everyone[0] - infected))

        def solve(y: Array, start: float, end: float) -> Array:
            control = diffrax.PIDController(rtol=tolerance, atol=tolerance, jump_ts=data.coverage_years)
            term = diffrax.ODETerm(field)
            return diffrax.diffeqsolve(
                term, diffrax.Tsit5(), start, end, None, y, stepsize_controller=control, max_steps=None
            ).ys[0]

        y = solve(jnp.asarray(data.initial), START, RESCALE)
        return solve(y * data.people_1950 / y.sum(0), RESCALE, END)

    return run
