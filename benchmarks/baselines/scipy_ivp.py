"""NumPy with SciPy's `solve_ivp`: whole arrays, RK45, tolerances of 1e-6, restarted at each jump."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

from benchmarks.baselines.inputs import (
    AGES,
    BAND,
    DE,
    IE,
    IN,
    RESCALE,
    SEX_AT_BIRTH,
    Demography,
    R,
    S,
    rates,
)


def population_run(
    data: Demography, p: dict[str, float], tolerance: float = 1e-6
) -> Float[np.ndarray, "compartment sex age"]:
    steady, chronic, waifw = rates(p)
    in_band = np.eye(4)[BAND]

    def between(table: np.ndarray, t: float) -> np.ndarray:
        i = min(max(int(np.searchsorted(data.years, t, side="right")) - 1, 0), len(data.years) - 2)
        share = (t - data.years[i]) / (data.years[i + 1] - data.years[i])
        return (1 - share) * table[i] + share * table[i + 1]

    def field(t: float, flat: np.ndarray, vaccination: np.ndarray) -> np.ndarray:
        y = flat.reshape(data.initial.shape)
        positive, negative, everyone = y[IE] + y[DE], y[IN:R].sum(0), y.sum(0)
        infectious = (p["alpha"] * positive + negative).sum(0) @ in_band / (everyone.sum(0) @ in_band)
        force = (waifw @ infectious)[BAND]
        dy = -(2 + between(data.net_loss, t)) * y
        dy[:, :, 1:] += 2 * y[:, :, :-1]
        for source, target, rate in [
            *steady,
            (S, IE, force * chronic),
            (S, R, force * (1 - chronic) + vaccination),
        ]:
            moved = rate * y[source]
            dy[source] -= moved
            if target is not None:
                dy[target] += moved
        fertility = between(data.fertility, t)
        infected = p["p0"] * fertility @ (p["mtct_e"] * positive[0] + p["mtct_n"] * negative[0])
        dy[IE, :, 0] += SEX_AT_BIRTH * infected
        dy[S, :, 0] += SEX_AT_BIRTH * (fertility @ everyone[0] - infected)
        return dy.ravel()

    y = data.initial
    for start, end in itertools.pairwise(data.jumps):
        y = y * data.people_1950 / y.sum(0) if start == RESCALE else y
        vaccination = data.vaccination(p, start) * (AGES < 1)
        solution = solve_ivp(
            field, (start, end), y.ravel(), t_eval=[end], args=(vaccination,), rtol=tolerance, atol=tolerance
        )
        y = solution.y.reshape(y.shape)
    return y
