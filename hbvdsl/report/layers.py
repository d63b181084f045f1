"""Lays out a directed graph in columns, after Sugiyama: rank, order to avoid crossings, then straighten."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

_SWEEPS = 12
_MOST_LINKS_TO_SWAP = 1_500


def ranks(nodes: Sequence[str], edges: Iterable[tuple[str, str]]) -> dict[str, int]:
    """Each node's column. Where edges form a cycle, the node that is listed first comes first."""
    sources: dict[str, set[str]] = {node: set() for node in nodes}
    for source, target in edges:
        sources[target].add(source)
    rank: dict[str, int] = {}
    while waiting := [node for node in nodes if node not in rank]:
        node = next((n for n in waiting if sources[n] <= rank.keys()), waiting[0])
        rank[node] = 1 + max((rank[source] for source in sources[node] if source in rank), default=-1)
    return rank


def arrange(
    column_of: Mapping[Any, int], height_of: Mapping[Any, float], links: Iterable[tuple[Any, Any]]
) -> dict[Any, float]:
    """The height of each item's centre, from 0 at the top. Links join items in neighbouring columns."""
    left: dict[Hashable, list[Any]] = defaultdict(list)
    right: dict[Hashable, list[Any]] = defaultdict(list)
    for a, b in dict.fromkeys(tuple(sorted(link, key=column_of.__getitem__)) for link in links):
        right[a].append(b)
        left[b].append(a)
    columns = [[i for i in column_of if column_of[i] == at] for at in sorted(set(column_of.values()))]
    columns = _ordered(columns, left, right)
    y: dict[Any, float] = {}
    for column in columns:
        y.update(_spread(column, [0.0] * len(column), height_of))
    # Means find the rough shape. Then the nearest neighbours pull hardest, which makes lines straight.
    for softness in [1e3] * _SWEEPS + [2.0] * _SWEEPS + [0.05] * 2 * _SWEEPS:
        for column in (*columns, *reversed(columns)):
            pulls = [[(y[o], 1 / (abs(y[o] - y[i]) + softness)) for o in left[i] + right[i]] for i in column]
            wanted = [
                sum(at * weight for at, weight in pull) / sum(weight for _, weight in pull)
                if pull
                else y[item]
                for item, pull in zip(column, pulls, strict=True)
            ]
            y.update(_spread(column, wanted, height_of))
    top = min(y[item] - height_of[item] / 2 for item in y)
    return {item: at - top for item, at in y.items()}


def _mean(values: Sequence[float], otherwise: float) -> float:
    return sum(values) / len(values) if values else otherwise


def _ordered(
    columns: list[list[Any]], left: Mapping[Any, list[Any]], right: Mapping[Any, list[Any]]
) -> list[list[Any]]:
    place = {item: at for column in columns for at, item in enumerate(column)}

    def crossings(upper: Any, lower: Any) -> int:
        return sum(place[a] > place[b] for side in (left, right) for a in side[upper] for b in side[lower])

    small = sum(map(len, right.values())) <= _MOST_LINKS_TO_SWAP
    tried = []
    for sweep in range(_SWEEPS if small else 1):
        side = right if sweep % 2 else left
        for column in reversed(columns) if sweep % 2 else columns:
            column.sort(key=lambda item: _mean([place[other] for other in side[item]], place[item]))
            place.update({item: at for at, item in enumerate(column)})
        if not small:
            return columns
        for column in columns * 4:
            for at in range(len(column) - 1):
                upper, lower = column[at : at + 2]
                if crossings(lower, upper) < crossings(upper, lower):
                    column[at : at + 2] = lower, upper
                    place[lower], place[upper] = at, at + 1
        total = sum(crossings(*pair) for column in columns for pair in itertools.combinations(column, 2))
        tried.append((total, [list(column) for column in columns]))
    return min(tried, key=lambda attempt: attempt[0])[1]


def _spread(column: list[Any], wanted: list[float], height_of: Mapping[Any, float]) -> dict[Any, float]:
    """The places nearest to those wanted that keep the order and do not overlap: an isotonic fit."""
    ends = itertools.accumulate(height_of[item] for item in column)
    offsets = [end - height_of[item] / 2 for end, item in zip(ends, column, strict=True)]
    pools: list[tuple[float, int]] = []
    for at, offset in zip(wanted, offsets, strict=True):
        total, count = at - offset, 1
        while pools and pools[-1][0] / pools[-1][1] > total / count:
            earlier = pools.pop()
            total, count = total + earlier[0], count + earlier[1]
        pools.append((total, count))
    levels = [total / count for total, count in pools for _ in range(count)]
    return {item: level + offset for item, level, offset in zip(column, levels, offsets, strict=True)}
