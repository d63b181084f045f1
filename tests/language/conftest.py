from pathlib import Path

import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError


@pytest.fixture(scope="session")
def diagnose():
    """A spec's errors and warnings, from its path or its text."""

    def diagnostics(spec):
        try:
            programs = analyse(spec) if isinstance(spec, Path) else analyse(Path("m.hbv"), text=spec)
        except HbvError as failure:
            return list(failure.diagnostics)
        return list(programs[None].warnings)

    return diagnostics
