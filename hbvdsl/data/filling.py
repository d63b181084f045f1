"""Puts a table's values in their places on the model's axes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Float

from hbvdsl.data import strata, unread
from hbvdsl.data.cells import leave_out, shown
from hbvdsl.data.contacts import Contacts, move_contacts
from hbvdsl.data.layout import Entries, names_for
from hbvdsl.data.limits import check_size
from hbvdsl.data.rebin import RangeFault, Rebinning, rebinning
from hbvdsl.data.strata import EVERY, Range
from hbvdsl.data.sums import check_sums
from hbvdsl.diagnostics import Diagnostic, Span
from hbvdsl.ir.axes import Axis

# For each position in time and on the categorical axes, the entry that gives each combination of ranges.
Group = dict[tuple[Range, ...], int]
Groups = dict[tuple[int, ...], Group]


@dataclass
class Filler:
    """Puts each entry in its place, and finds places with no entry or with two."""

    entries: Entries
    axes: tuple[Axis, ...]
    times: Float[np.ndarray, " time"] | None
    linear: frozenset[str]
    elsewhere: float | None
    extended: bool
    counts: bool
    summed: bool
    contacts: Contacts | None

    def __post_init__(self) -> None:
        self.sheet = self.entries.sheet
        # The entries that are added to each first one, and the most that a contact matrix leaves out.
        self.added: dict[int, list[int]] = {}
        self.lost = 0.0
        self.labelled = [axis for axis in self.axes if not axis.edges]
        self.binned = [axis for axis in self.axes if axis.edges]
        self.rebinnings: dict[tuple[str, tuple[Range, ...]], Rebinning] = {}

    def fill(self, moments: list[int], count: int) -> Float[np.ndarray, "..."]:
        groups = self._grouped(moments)
        self._check_complete(groups, count)
        self.values = self.entries.values.copy()
        for first, rest in self.added.items():
            self.values[first] += self.values[rest].sum()
        if self.added:
            self._check_sums(groups)
        self.sheet.check()
        stored = self.labelled + self.binned
        values = np.full((count, *(axis.size for axis in stored)), np.nan)
        reported = set()
        for place, group in groups.items():
            ranges = [tuple(sorted({each[i] for each in group})) for i in range(len(self.binned))]
            if tuple(ranges) not in reported and (block := self._block(place, group, ranges)) is not None:
                values[place] = block
            else:
                reported.add(tuple(ranges))
        self.sheet.check()
        return np.ascontiguousarray(values.transpose(0, *(1 + stored.index(axis) for axis in self.axes)))

    def _check_sums(self, groups: Groups) -> None:
        entries = self.entries
        sums = [
            [
                (entries.rows[entry], float(entries.values[entry]))
                for entry in (first, *self.added.get(first, ()))
            ]
            for group in groups.values()
            for first in group.values()
        ]
        check_sums(self.sheet, entries.unread, sums, entries.columns[0])
        if entries.in_percent and (largest := self.values[list(self.added)].max()) > 1.005:
            message = f"`summed` adds up percentages, to as much as {largest:.0%}"
            self.sheet.warn("W0441", message, -1, "choose one row with `where`, and leave out `summed`")

    def _grouped(self, moments: list[int]) -> Groups:
        groups: Groups = {}
        places, rows = self.entries.places, self.entries.rows
        keys = zip(moments, *(places[axis.name] for axis in self.labelled), strict=True)
        ranges = zip(*(places[axis.name] for axis in self.binned), strict=True)
        own = list(keys)
        for entry, written in enumerate(own):
            within = next(ranges, ())
            for place in self._expanded(written, rows[entry]) if EVERY in written else (written,):
                first = groups.setdefault(place, {}).setdefault(within, entry)
                if first != entry:
                    if self.summed and own[first] == written and rows[first] != rows[entry]:
                        self.added.setdefault(first, []).append(entry)
                    else:
                        self._refuse_repeat(self._describe(place, within), first, entry)
                    break
        return groups

    def _refuse_repeat(self, what: str, *entries: int) -> None:
        sheet, (first, second) = self.sheet, (self.entries.rows[entry] for entry in entries)
        message = f"{what} is given twice" + f", here and in row {sheet.lines[first]}" * (first != second)
        hint = "remove one, or name the column that tells them apart after `by`"
        column = unread.telling_apart(sheet, self.entries.unread, [[first, second]])
        totals = [
            leave_out(sheet.headers[found.first], sheet.columns[found.first][self.entries.rows[entry]])
            for axis in self.labelled
            if (found := strata.find_columns(sheet, axis, names_for(axis, self.axes)))
            and len({self.entries.places[axis.name][entry] for entry in entries}) > 1
            for entry in entries
            if self.entries.places[axis.name][entry] == EVERY
        ]
        if totals:
            hint = f"one is for everyone, and {totals[0]}"
        elif column is not None:
            message += f", which differ in {shown(sheet.headers[column])}"
            hint = unread.ways_to_choose(sheet, column, first)
        sheet.fault("E0417", message, second, hint=hint)
        if totals or column is not None:
            sheet.check()  # The same hint would serve every other row.

    def is_matrix_moved(self) -> bool:
        """Whether values by two copies of one axis have been averaged or repeated to fit it."""
        twice = {
            axis.name for axis in self.binned if sum(axis.base_name == a.base_name for a in self.binned) > 1
        }
        return any(
            name in twice
            and not (len(each) == len(step.weights) and np.allclose(step.weights, np.eye(len(each))))
            for (name, each), step in self.rebinnings.items()
        )

    def _expanded(self, written: tuple[int, ...], row: int) -> Iterator[tuple[int, ...]]:
        choices: list[range | list[int]] = [[written[0]]]
        for axis, label in zip(self.labelled, written[1:], strict=True):
            if label == EVERY and self.counts and axis.size > 1:
                message = f"a head count for every `{axis.base_name}` could be each one's or their total"
                hint = f"give one row for each {axis.base_name}, and leave out totals with `where`"
                self.sheet.fault("E0408", message, row, hint=hint)
            choices.append(range(axis.size) if label == EVERY else [label])
        return product(*choices)

    def _check_complete(self, groups: Groups, count: int) -> None:
        choices = [
            sorted({place[i] for place in groups}) if axis.name == "compartment" else range(axis.size)
            for i, axis in enumerate(self.labelled, 1)
        ]
        for place in product(range(count), *choices):
            if place not in groups:
                message = f"no row gives {self._describe(place)}"
                self.sheet.faults.append(Diagnostic("E0413", message, Span(str(self.sheet.path))))
                if len(self.sheet.faults) >= 5:
                    return

    def _block(
        self, place: tuple[int, ...], group: Group, ranges: list[tuple[Range, ...]]
    ) -> Float[np.ndarray, "*bins"] | None:
        steps = []
        for i, (axis, written) in enumerate(zip(self.binned, ranges, strict=True)):
            try:
                steps += [] if self.contacts else [self._rebinning(axis, written)]
            except RangeFault as fault:
                self._refuse_range(fault, place, group, i, written)
                return None
        if len(group) < math.prod(map(len, ranges)):
            absent = next(each for each in product(*ranges) if each not in group)
            row = self.entries.rows[min(group.values())]
            self.sheet.fault("E0413", f"no row gives {self._describe(place, absent)}", row)
            return None
        block = self.values[[group[each] for each in product(*ranges)]].reshape([*map(len, ranges)])
        for step in steps:  # Each turn takes the first dimension and leaves it last.
            block = np.moveaxis(block, 0, -1) @ step.weights.T + step.outside * (self.elsewhere or 0.0)
        if not self.contacts:
            return block
        labels = dict(zip(self.labelled, place[1:], strict=True))
        beyond = {"extended": self.extended, "elsewhere": self.elsewhere is not None and not self.extended}
        try:
            block, lost = move_contacts(block, ranges, self.binned[0], self.contacts, labels, **beyond)
        except RangeFault as fault:
            self._refuse_range(fault, place, group, fault.side, ranges[fault.side])
            return None
        self.lost = max(self.lost, lost)
        return block

    def _refuse_range(
        self, fault: RangeFault, place: tuple[int, ...], group: Group, side: int, written: tuple[Range, ...]
    ) -> None:
        entry = next(entry for each, entry in group.items() if each[side] == written[fault.index])
        where = f", for {self._describe(place)}" if self.labelled or self.times is not None else ""
        self.sheet.fault(fault.code, fault.message + where, self.entries.rows[entry], hint=fault.hint)

    def _rebinning(self, axis: Axis, written: tuple[Range, ...]) -> Rebinning:
        if (axis.name, written) not in self.rebinnings:
            check_size(self.sheet.path, cells=len(written) * axis.size)
            self.rebinnings[axis.name, written] = rebinning(
                axis,
                written,
                linear=axis.base_name in self.linear,
                counts=self.counts,
                elsewhere=self.elsewhere is not None,
                extended=self.extended,
            )
        return self.rebinnings[axis.name, written]

    def _describe(self, place: tuple[int, ...], within: tuple[Range, ...] = ()) -> str:
        parts = [] if self.times is None else [f"time {self.times[place[0]]:g}"]
        parts += [f"{a.name} {a.labels[i]}" for a, i in zip(self.labelled, place[1:], strict=True)]
        parts += [f"{axis.name} {each}" for axis, each in zip(self.binned, within, strict=False)]
        return ", ".join(parts) or "the value"
