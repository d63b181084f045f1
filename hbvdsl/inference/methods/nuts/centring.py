"""Coordinates for parameters whose prior has a fitted spread, as in a random walk or a hierarchy.

Normal scores are the non-centred form, which suits weak data. Strong data fix the parameters themselves, so
their scores must shrink as the spread grows, along a curved ridge. Here each direction among the scores
follows the spread as it would if the likelihood were normal, with the curvature that it has at the peak.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hbvdsl.inference.posterior.backends import elementwise
from hbvdsl.inference.posterior.priors import Prior, Scores
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.inference.search.modes import Mode
from hbvdsl.ir.expr import Expr, names_in


class Spreads:
    """Each spread that depends on fitted parameters, with the places of the scores that it multiplies."""

    def __init__(self, problem: Problem) -> None:
        self._problem, names = problem, problem.prior.names
        priors = {name: prior for name in names if (prior := problem.program.parameters[name].prior)}
        members: dict[Expr, list[str]] = {}
        for name, prior in priors.items():
            if prior.family in ("Normal", "LogNormal") and names_in(prior.args[1:], "param") & set(names):
                members.setdefault(prior.args[1], []).append(name)
        parents = names_in(list(members), "param")
        for name in reversed(names):
            parents |= names_in(priors[name].expressions, "param") if name in parents else set()
        # A score that a spread depends on stays as it is, so that the change can be undone.
        self.places = {
            spread: places
            for spread, each in members.items()
            if (places := [names.index(name) for name in each if name not in parents])
        }
        self._parents = Prior(problem.program, parents & set(names), relaxed=True)
        self._parent_places = np.array([names.index(name) for name in self._parents.names], int)

    def __call__(self, scores: Scores, xp: Any = np) -> Float[np.ndarray, "*draw spread"]:
        thetas = self._parents.thetas(scores[..., self._parent_places], self._problem.base, xp)
        known = self._parents.known(thetas)
        return xp.stack([elementwise(spread, known, xp) for spread in self.places], -1)


class Centring(NamedTuple):
    """`information` is the data's, over the prior's, along each of the `axes`. `owners` marks each's spread."""

    peak: Float[np.ndarray, " fitted"]
    peak_spreads: Float[np.ndarray, " spread"]
    axes: Float[np.ndarray, "fitted fitted"]
    information: Float[np.ndarray, " fitted"]
    owners: Float[np.ndarray, "spread fitted"]

    @classmethod
    def at(cls, mode: Mode, spreads: Spreads) -> Centring | None:
        if not spreads.places:
            return None
        size = len(mode.scores)
        axes, information, owners = np.eye(size), np.zeros(size), np.zeros((len(spreads.places), size))
        for owner, places in zip(owners, spreads.places.values(), strict=True):
            roots, axes[np.ix_(places, places)] = np.linalg.eigh(mode.curvature[np.ix_(places, places)])
            information[places], owner[places] = np.maximum(roots - 1, 0), 1
        return cls(mode.scores, spreads(mode.scores), axes, information, owners)

    def scores(self, centred: Any, spreads: Spreads, xp: Any = np) -> tuple[Any, Any]:
        """The scores at a centred position, and what the change adds to their potential."""
        ratio = 1 + (spreads(centred, xp) / self.peak_spreads - 1) @ self.owners
        variance = (1 + self.information) / (1 + self.information * ratio**2)
        along = ratio * variance * (self.peak @ self.axes) + xp.sqrt(variance) * (
            (centred - self.peak) @ self.axes
        )
        return along @ self.axes.T, -xp.log(variance).sum(-1) / 2

    def curvature(self, mode: Mode, spreads: Spreads) -> Float[np.ndarray, "fitted fitted"]:
        """The peak's, in centred coordinates. The peak itself is at the same place in both."""
        up, down = (self.scores(self.peak + h * np.eye(len(self.peak)), spreads)[0] for h in (1e-6, -1e-6))
        slopes = (up - down) / 2e-6
        return slopes @ mode.curvature @ slopes.T
