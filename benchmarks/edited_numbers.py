"""Edits each number of many specs and their tables, and checks the stored program against one made afresh.

    python -m benchmarks.edited_numbers [SPEC ...]

It lists the edits that need a new program, and exits with status 1 if a stored one gives another answer.
"""

from __future__ import annotations

import contextlib
import random
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import hbvdsl  # isort: skip
from hbvdsl.compiler import stored  # isort: skip

import jax
import numpy as np

from benchmarks.common import SPECS
from hbvdsl.ir.windows import Window
from hbvdsl.model import simulation
from hbvdsl.model.evaluator import keys_for

# Comments, text in quotes, dates and names are matched only to be passed over.
_TOKEN = re.compile(r'#.*|"[^"\n]*"|\d{4}-\d\d-\d\d|[A-Za-z_]\w*|(?P<number>\d[\d_]*(?:\.\d+)?(?:e-?\d+)?)')
_MOST_FROM_A_TABLE = 8


class Number(NamedTuple):
    file: Path
    start: int
    text: str
    line: str

    def nudged(self, rng: random.Random) -> str:
        """A little less. A whole number stays whole if it can."""
        value = float(self.text)
        if value.is_integer() and value > 1:
            return str(int(value) - rng.randint(1, 1 + int(value) // 1000))
        return f"{value * rng.uniform(0.8, 0.97) or 0.01:.4g}"


class _WouldTrace(BaseException):
    pass


class Project:
    """A spec in a folder of its own, with the tables that it reads."""

    def __init__(self, spec: Path, seed: int) -> None:
        self.spec, self._rng = spec, random.Random(seed)
        self._texts = {
            file: file.read_text(encoding="utf-8") for file in [spec, *sorted(spec.parent.glob("*.csv"))]
        }
        self.numbers: list[Number] = []
        for file, text in self._texts.items():
            found = [
                Number(file, each.start(), each[0], text.splitlines()[text.count("\n", 0, each.start())])
                for each in _TOKEN.finditer(text)
                if each["number"]
            ]
            self.numbers += (
                found if file == spec else self._rng.sample(found, min(len(found), _MOST_FROM_A_TABLE))
            )

    @contextlib.contextmanager
    def edited(self, edits: Mapping[Number, str]) -> Iterator[None]:
        for file, text in self._texts.items():
            for number in sorted((each for each in edits if each.file == file), reverse=True):
                text = text[: number.start] + edits[number] + text[number.start + len(number.text) :]
            file.write_text(text, encoding="utf-8")
        try:
            yield
        finally:
            for file, text in self._texts.items():
                file.write_text(text, encoding="utf-8")

    def values(self, *, afresh: bool = False) -> np.ndarray:
        """Each row of data, and each compartment and output at three times. `afresh` is by `jax.jit` alone."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = hbvdsl.load(self.spec)
        program, theta = model.program, np.asarray(model.theta())
        times = simulation.checked_times(program, None)
        windows = [row.window for row in program.observations] + [
            Window(simulation.quantity(program, name), program.clock.start, time)
            for name in [*program.compartments, *program.outputs]
            for time in (times[1], times[len(times) // 2], times[-1])
        ]
        evaluator = model.evaluator(windows)
        if afresh:
            return np.asarray(jax.jit(evaluator.__call__)(theta, keys_for(0, 1)[0]).values)
        return evaluator.batched(theta[None], keys_for(0, 1)).values[0]

    def reuses(self, edits: Mapping[Number, str]) -> bool | None:
        """Whether a program is found with no trace. None if the edits make the spec wrong."""
        with self.edited(edits), mock.patch.object(stored, "_traced", side_effect=_WouldTrace):
            try:
                self.values()
            except hbvdsl.HbvError:
                return None
            except _WouldTrace:
                return False
        return True

    def agrees(self, edits: Mapping[Number, str]) -> bool:
        with self.edited(edits):
            found, right = self.values(), self.values(afresh=True)
        # XLA rounds differently when it can see the numbers, which may change one of the solver's steps.
        return np.allclose(found, right, rtol=1e-6, atol=1e-9, equal_nan=True)

    def sorted_edits(self) -> tuple[list[dict[Number, str]], list[Number]]:
        """Sets of edits that reuse the program, which hold each number that can, and the numbers that cannot."""
        self.values()
        sets: list[dict[Number, str]] = [{}]
        structural = []
        for number in self.numbers:
            edit = {number: number.nudged(self._rng)}
            if self.reuses(sets[-1] | edit):
                sets[-1] |= edit
            elif alone := self.reuses(edit):
                sets.append(edit)
            elif alone is not None:
                structural.append(number)
        return sets, structural

    def awkward_edits(self, count: int) -> list[dict[Number, str]]:
        """To the numbers that the compiler treats apart, and to those that are in the spec already."""
        edits = []
        for number in self._rng.sample(self.numbers, len(self.numbers)):
            edit = {number: self._rng.choice(["0", "1", "2", self._rng.choice(self.numbers).text])}
            if len(edits) < count and edit[number] != number.text and self.reuses(edit):
                edits.append(edit)
        return edits


def copied(spec: Path, folder: Path) -> Path:
    for table in (spec.parent / "data" / spec.stem).glob("*.csv"):
        shutil.copy(table, folder)
    return Path(shutil.copy(spec, folder))


def main(specs: Iterable[Path]) -> bool:
    met = True
    for seed, spec in enumerate(specs):
        with tempfile.TemporaryDirectory() as folder:
            project = Project(copied(spec, Path(folder)), seed)
            sets, structural = project.sorted_edits()
            stale = [edits for edits in sets + project.awkward_edits(2) if not project.agrees(edits)]
        print(f"{spec.name}: {sum(map(len, sets))} edits reuse the program, and {len(structural)} do not")
        for number in structural:
            print(f"  {number.text} in: {number.line}")
        for edits in stale:
            print("  STALE:", [(number.line, number.text, new) for number, new in edits.items()])
        met &= not stale
    return met


if __name__ == "__main__":
    sys.exit(not main([Path(each) for each in sys.argv[1:]] or sorted(SPECS.glob("examples/*.hbv"))))
