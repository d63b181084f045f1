"""Whole commands, from start to exit on one core: from an empty cache, cached, and after numbers are edited."""

import functools
import itertools
import resource
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from benchmarks import timing
from benchmarks.common import SPECS, STUDY

_ROUNDS = 5
_MOST_OVER_IMPORTS = 1.2
# Each edit of a spec changes all of these, to a number that has not been seen.
_EDITS = {
    "examples/sir.hbv": {
        "beta  = 0.4": "beta = 0.4{}",
        "init I = 10": "init I = 1{}",
        "Uniform(0.05": "Uniform(0.0{}",
        "at 30": "at 30.{}",
    },
    "examples/outbreak.hbv": {
        "Beta(3, 6)": "Beta(3.{}, 6)",
        "init I = 10": "init I = 1{}",
        ",604,": ",61{},",
    },
}
_COUNTING = """
import sys, jax
from hbvdsl.cli.main import main
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: print(event, file=sys.stderr))
main(sys.argv[1:])
"""


class Desk:
    """A folder with a cache of its own."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._edits = folder, itertools.count(1)
        # An installed package has its bytecode, even where a checkout is told not to write any.
        self._environment = timing.PLAIN_ENVIRONMENT | {"PYTHONDONTWRITEBYTECODE": ""}
        self._environment["HBVDSL_CACHE"] = str(folder / "cache")
        self._environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def python(self, *arguments: object) -> tuple[float, str]:
        """The CPU seconds, and what was written to standard error."""
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, env=self._environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done.stderr

    def spec(self, name: str, edits: Mapping[str, str]) -> Path:
        source, number, left = SPECS / name, next(self._edits) if edits else 0, set(edits)
        for file in [source, *(source.parent / "data" / source.stem).glob("*.csv")]:
            text = file.read_text(encoding="utf-8")
            for old in [old for old in edits if old in text]:
                text = text.replace(old, edits[old].format(number))
                left.discard(old)
            (self.folder / file.name).write_text(text, encoding="utf-8")
        assert not left, left
        return self.folder / source.name

    def simulate(self, name: str, edits: Mapping[str, str]) -> float:
        return self.python("-m", "hbvdsl", "simulate", self.spec(name, edits))[0]

    def fit(self, name: str, edits: Mapping[str, str]) -> tuple[float, int]:
        """The CPU seconds, and the programs that were traced or compiled."""
        out = ("--out", self.folder / "fit", "--overwrite")
        seconds, events = self.python("-c", _COUNTING, "fit", self.spec(name, edits), *out)
        return seconds, events.count("/jaxpr_trace_duration") + events.count("/backend_compile_duration")


def main() -> bool:
    timing.use_cores(1)
    met = []
    with tempfile.TemporaryDirectory() as folder:
        desk = Desk(Path(folder))
        contenders = {"imports": lambda: desk.python("-c", "import jax.numpy, pandas")[0]}
        for name, edits in _EDITS.items():
            print(f"simulate {name}, empty cache: {desk.simulate(name, {}):.1f} CPU seconds", flush=True)
            contenders[f"simulate {name}, cached"] = functools.partial(desk.simulate, name, {})
            contenders[f"simulate {name}, edited"] = functools.partial(desk.simulate, name, edits)
        seconds = timing.least_in_turns(contenders, _ROUNDS)
        imports = seconds.pop("imports")
        print(f"import jax.numpy, pandas: {imports:.2f} CPU seconds")
        for name, own in seconds.items():
            met.append(
                timing.verdict(
                    f"{name} ({own:.2f} s), over the imports", own / imports, most=_MOST_OVER_IMPORTS
                )
            )

        name = "examples/outbreak.hbv"
        first, made = desk.fit(name, {})
        assert made, "nothing was counted"
        second, made = desk.fit(name, _EDITS[name])
        met.append(
            timing.verdict(
                f"fit {name} ({first:.1f} s), edited ({second:.1f} s), programs made", made, most=0
            )
        )

        if STUDY.is_dir():
            command = ("-m", "hbvdsl", "targets", SPECS / "gambia.hbv", "--data", STUDY)
            for state, most in (("empty cache", 60), ("cached", 10)):
                met.append(
                    timing.verdict(
                        f"targets gambia.hbv, {state}, CPU seconds", desk.python(*command)[0], most=most
                    )
                )
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
