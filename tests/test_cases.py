"""Runs the small specs with known answers that sit beside the checkout. `posteriors` is run as a benchmark."""

import runpy
from pathlib import Path

import pytest

CASES = Path(__file__).parents[2] / "shared" / "cases"
SPECS = [spec for folder in ("solver", "meaning", "files") for spec in sorted((CASES / folder).glob("*.hbv"))]


@pytest.mark.parametrize("spec", SPECS or [None], ids=lambda spec: spec and f"{spec.parent.name}/{spec.stem}")
def test_the_case_holds(shared, spec):
    assert runpy.run_path(str(shared / "cases" / "check.py"))["faults"](spec) == []
