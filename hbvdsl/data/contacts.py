"""Moves a contact matrix to other ages, so that each person keeps their total."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbvdsl.data.rebin import RangeFault, tiled
from hbvdsl.data.strata import Range
from hbvdsl.ir.axes import Axes, Axis


class Population(NamedTuple):
    """People by some of the table's categories, and then by `ages`, which may be finer than the matrix's axis."""

    categories: Axes
    ages: Axis
    people: Float[np.ndarray, "*category age"]


@dataclass(frozen=True)
class Contacts:
    """Without a `population`, every year of age has as many people. An `open_ended` axis keeps all older people."""

    population: Population | None = None
    reciprocal: bool = False
    open_ended: bool = False


class Moved(NamedTuple):
    """`lost` is the largest share of anyone's contacts that are with people outside the axis."""

    matrix: Float[np.ndarray, "bin bin"]
    lost: float


def move_contacts(
    matrix: Float[np.ndarray, "group other"],
    written: list[tuple[Range, ...]],
    axis: Axis,
    contacts: Contacts,
    labels: dict[Axis, int],
    *,
    extended: bool,
    elsewhere: bool,
) -> Moved:
    """A bin's row is the mean of its people's rows. Contacts with a group are shared among its people."""
    groups = [_edges(axis, each, side, extended, elsewhere) for side, each in enumerate(written)]
    bins = np.array(axis.edges)
    if math.isinf(bins[-1]):
        bins[-1] = bins[-2] + (bins[-2] - bins[-3] if axis.size > 1 else 1)
    top = max(_top(edges, bins[-1]) for edges in groups)
    groups = [np.minimum(edges, top) for edges in groups]
    if contacts.open_ended or math.isinf(axis.edges[-1]):
        bins[-1] = top
    census = bins.copy()
    people = np.diff(bins)
    if contacts.population:
        census = np.append(contacts.population.ages.edges[:-1], bins[-1])
        people = contacts.population.people[tuple(labels[each] for each in contacts.population.categories)]
    cuts = np.unique(np.concatenate([bins, census, *groups]))
    middles = (cuts[:-1] + cuts[1:]) / 2
    # Beyond the axis, people are as dense as at its nearest end. A bin with nobody in it still needs a row.
    density = np.maximum(people, 1e-12 * people.max()) / np.diff(census)
    weights = np.diff(cuts) * density[np.clip(np.searchsorted(census, middles) - 1, 0, len(people) - 1)]

    def members(edges: Float[np.ndarray, " edge"]) -> Float[np.ndarray, "range piece"]:
        return (edges[:-1, None] < middles) & (middles < edges[1:, None])

    in_bin = members(bins) * weights
    sizes = in_bin.sum(axis=1)
    rows = in_bin @ members(groups[0]).T / sizes[:, None] @ matrix
    others = members(groups[1])
    moved = rows @ (others @ in_bin.T / (others @ weights)[:, None])
    lost = float(np.max(1 - (moved.sum(axis=1) + 1e-300) / (rows.sum(axis=1) + 1e-300)))
    if contacts.reciprocal:
        totals = moved * sizes[:, None]
        moved = (totals + totals.T) / 2 / sizes[:, None]
    return Moved(moved, lost)


def _top(edges: Float[np.ndarray, " edge"], axis_top: float) -> float:
    """An open group ends with the axis or, if it starts beyond that, is as wide as the group before it."""
    if math.isfinite(edges[-1]):
        return max(edges[-1], axis_top)
    return axis_top if edges[-2] < axis_top else edges[-2] + (edges[-2] - edges[-3] if len(edges) > 2 else 1)


def _could_be_ends(axis: Axis, written: tuple[Range, ...]) -> bool:
    """Whether numbers such as 5, 10 and 15 would start at the axis's start if each were the end of a group."""
    steps = np.diff([axis.edges[0], *(each.low for each in written)])
    return (
        len(written) > 1 and all(each.kind == "single" for each in written) and np.allclose(steps, steps[0])
    )


def _edges(
    axis: Axis, written: tuple[Range, ...], side: int, extended: bool, elsewhere: bool
) -> Float[np.ndarray, " edge"]:
    try:
        ranges = tiled(axis, written, last_holds=True, points=False)
    except RangeFault as fault:
        fault.side = side
        raise
    edges = np.array([*(each.low for each in ranges), ranges[-1].high])
    for end, (low, high) in ((0, (axis.edges[0], edges[0])), (-1, (edges[-1], axis.edges[-1]))):
        if low < high - 1e-6 and not elsewhere:
            if not extended:
                hint = "add `extended` to widen the nearest group, or `elsewhere 0` if they have no contacts"
                if end == 0 and _could_be_ends(axis, written):
                    hint = f"if the numbers are where groups end, add `step {high - low:g}`. Otherwise {hint}"
                raise RangeFault(
                    "E0413", f"no row covers {axis.base_name} {low:g} to {high:g}", end, hint, side
                )
            edges[end] = axis.edges[end]
    return edges
