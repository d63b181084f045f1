"""Moves values from the ranges that a table lists to the bins of an axis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from hbvdsl.data.strata import Range, close_ranges
from hbvdsl.ir.axes import Axis

_TOLERANCE = 1e-6
_AS_LAST_VALUES = (
    "`{0}_to` is the first value past the range: if it is the last in it, add `column {0}_to as {0}_max`"
)


class RangeFault(Exception):
    """A gap or an overlap, at the range in position `index`. `side` is 1 for a contact matrix's columns."""

    def __init__(self, code: str, message: str, index: int, hint: str = "", side: int = 0) -> None:
        super().__init__(message)
        self.code, self.message, self.index, self.hint, self.side = code, message, index, hint, side


@dataclass(frozen=True)
class Rebinning:
    """Bins take `weights @ values`, plus `outside` times the value that holds elsewhere."""

    weights: Float[np.ndarray, "bin range"]
    outside: Float[np.ndarray, " bin"]


def rebinning(
    axis: Axis, written: tuple[Range, ...], *, linear: bool, counts: bool, elsewhere: bool, extended: bool
) -> Rebinning:
    """`written` is sorted."""
    singles = all(each.kind == "single" for each in written)
    ranges = tiled(
        axis, written, last_holds=not (counts or elsewhere), points=linear and singles and not counts
    )
    lows, highs = np.array([each[:2] for each in ranges]).T
    edges = np.array(axis.edges)
    # An endless range stops where the axis does. If both are endless, one unit past the last stated value.
    top = edges[-1] if math.isfinite(edges[-1]) else max(edges[-2] + 1, min(highs[-1], lows[-1] + 1e9))
    if math.isinf(edges[-1]) and math.isinf(highs[-1]):
        top = max(edges[-2], lows[-1]) + 1
    edges[-1] = top
    if math.isinf(highs[-1]):
        highs[-1] = top if top > lows[-1] else lows[-1] + 1
    lower, upper = edges[:-1], edges[1:]
    widths = upper - lower
    if linear and not counts:
        knots = lows if singles else (lows + highs) / 2
        positions = np.arange(len(knots))
        weights = np.clip(1 - np.abs(np.interp(lower, knots, positions)[:, None] - positions), 0, None)
        below = (lower < lows[0] - _TOLERANCE).astype(float)
        above = (lower > highs[-1] + (_TOLERANCE if singles else -_TOLERANCE)).astype(float)
        weights *= (1 - below - above)[:, None]
    else:
        overlap = np.clip(np.minimum(upper[:, None], highs) - np.maximum(lower[:, None], lows), 0, None)
        weights = overlap / (highs - lows if counts else widths[:, None])
        below = np.clip((lows[0] - lower) / widths, 0, 1).round(6)
        above = np.clip((upper - highs[-1]) / widths, 0, 1).round(6)
        if not counts:
            weights *= ((1 - below - above) / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
    if elsewhere:
        return Rebinning(weights, below + above)
    for end, share in ((0, below), (-1, above)):
        if share.any() and not extended:
            low, high = (edges[0], lows[0]) if end == 0 else (highs[-1], axis.edges[-1])
            hint = "add rows, or add `elsewhere 0` if the value there is 0"
            if not counts:  # It would make people up.
                hint += ", or `extended` to use the nearest row's"
            if end == 0 and len(written) > 1 and singles and lows[0] - edges[0] <= lows[1] - lows[0]:
                hint = f"if the numbers are where groups end, or their middles, write them as ranges. Otherwise {hint}"
            if written[-1].kind == "single" and written[-1].low < axis.edges[-2]:
                hint += f". With `elsewhere`, write the last as `{written[-1]}+` if it is an open group"
            raise RangeFault("E0413", f"no row covers {axis.base_name} {low:g} to {high:g}", end, hint)
        weights[:, end] += share * (widths / (highs[end] - lows[end]) if counts else 1)
    return Rebinning(weights, np.zeros(axis.size))


def tiled(axis: Axis, written: tuple[Range, ...], *, last_holds: bool, points: bool) -> list[Range]:
    """Half-open ranges that follow one another."""
    if points:
        return list(written)
    if all(each.kind == "single" for each in written):
        starts = [each.low for each in written]
        step = starts[-1] - starts[-2] if len(starts) > 1 else 1
        return [Range(*ends) for ends in pairwise([*starts, math.inf if last_holds else starts[-1] + step])]
    if _is_abridged(written):
        return [Range(*ends) for ends in pairwise([*(each.low for each in written), math.inf])]
    closed = close_ranges(written, top=axis.edges[-1])
    ranges = [Range(each.low, each.low + 1) if each.kind == "single" else closed[each] for each in written]
    for index, (before, after) in enumerate(pairwise(ranges), 1):
        if after.low < before.high - _TOLERANCE:
            message = f"{axis.base_name} {written[index]} overlaps {written[index - 1]}"
            raise RangeFault("E0414", message, index, "leave out any row of totals with `where`")
        if after.low > before.high + _TOLERANCE:
            inclusive = after.low == before.high + 1 and written[index - 1].kind == "exact"
            hint = _AS_LAST_VALUES.format(axis.base_name) if inclusive else ""
            message = f"no row covers {axis.base_name} {before.high:g} to {after.low:g}"
            raise RangeFault("E0413", message, index, hint)
    return ranges


def _is_abridged(written: tuple[Range, ...]) -> bool:
    """First ages such as 0, 1, 5 and 10, and then an open group. A gap among single years is still a gap."""
    if len(written) < 3:
        return False
    first, *middle, last = written
    if not (math.isinf(last.high) or (last.kind == "single" and len(written) > 3)):
        return False
    steps = np.diff([each.low for each in written])
    are_starts = all(each.kind == "single" for each in middle) and (
        first.kind == "single" or first.high == middle[0].low
    )
    return bool(are_starts and steps.min() > 0 and (steps[2:] != 1).all())
