"""Where the benchmarks find their inputs and leave their results."""

from pathlib import Path

ROOT = Path(__file__).parent.parent
SPECS = ROOT / "specs"
SHARED = ROOT.parent / "shared"
STUDY = SHARED / "gambia-study"
RESULTS = ROOT / "results"
