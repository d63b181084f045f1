"""The exact likelihood of a small chain-binomial SIR model, by the forward algorithm over every (S, I)."""

import numpy as np
from scipy import special, stats

PEOPLE = 14
S, I = np.array([(s, i) for s in range(PEOPLE + 1) for i in range(PEOPLE + 1 - s)]).T  # noqa: E741
INFECTED = S[:, None] - S
RECOVERED = I[:, None] + INFECTED - I
START = 1.0 * ((S == PEOPLE - 2) & (I == 2))


def day(beta, gamma, noise=0.0):
    """The chance of going from each state to each other. Noise is integrated out by Gauss-Laguerre."""
    factors, weights = special.roots_genlaguerre(40, noise**-2 - 1) if noise else (np.ones(1), np.ones(1))
    hazards = beta * I[:, None, None] / PEOPLE * factors * (noise**2 or 1)
    counts = np.arange(PEOPLE + 1)
    infections = (
        stats.binom.pmf(counts[:, None], S[:, None, None], -np.expm1(-hazards)) @ weights / weights.sum()
    )
    recoveries = stats.binom.pmf(counts, I[:, None], -np.expm1(-gamma))
    chances = np.take_along_axis(infections, INFECTED.clip(0), 1) * np.take_along_axis(
        recoveries, RECOVERED.clip(0, PEOPLE), 1
    )
    return chances * (INFECTED >= 0) * (RECOVERED >= 0)


def isolation(share):
    """A share of the infectious are removed at once."""
    return (INFECTED == 0) * stats.binom.pmf(RECOVERED, I[:, None], share)


def counted(cases, reporting):
    """The chance of a period's report, by the states at its two ends."""
    return stats.poisson.pmf(cases, reporting * INFECTED.clip(0) + 0.1)


def filtered(steps):
    """Each step is a matrix of chances times likelihoods. Gives the log likelihood, and the states after each."""
    belief, total, beliefs = START, 0.0, []
    for step in steps:
        belief = belief @ step
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
        beliefs.append(belief)
    return total, np.array(beliefs)
