"""Any text gives a program or a diagnostic. HBVDSL_FUZZ sets the number of examples, for a longer search."""

import functools
import os
import re
import warnings
from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hbvdsl.analysis.program import analyse
from hbvdsl.bundle import bundled
from hbvdsl.diagnostics import HbvError
from hbvdsl.syntax.formatting import format_source
from hbvdsl.syntax.parser import parse

SEEDS = [*sorted(Path(__file__).parent.glob("good/*.hbv")), *sorted(bundled("specs/examples").glob("*.hbv"))]
TOKEN = re.compile(r'"[^"\n]*"|\d[\d.]*(?:e-?\d+)?|\w+|->|[<>=!+]=|\n|\S')
TOKENS = {seed: TOKEN.findall(re.sub("#.*", "", seed.read_text())) for seed in SEEDS}
KEYWORDS = sorted(set(re.findall(r'"(\S+?)"', bundled("grammar/hbv.lark").read_text())))
ODD_NAMES = [
    "time",
    "everyone",
    "outside",
    "compartment",
    "time_in_state",
    "otherwise",
    "observed",
    "sum",
    "count",
]
ODD_NUMBERS = ["0", "-1", "1e308", "1e-320", "0.5", "(0/0)", "(1/0)", "log(-1)", "1e9", "time", "3 months"]

fuzzing = settings(
    max_examples=int(os.environ.get("HBVDSL_FUZZ", 150)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def check(text, path=Path("m.hbv")):
    try:
        with warnings.catch_warnings(action="error"):
            analyse(path, text=text)
    except HbvError as failure:
        assert failure.diagnostics[0].is_error and str(failure)
    try:
        parse(text, "m.hbv")
    except HbvError:
        return
    formatted = format_source(text, "m.hbv")
    assert format_source(formatted, "m.hbv") == formatted


def mutated(chance):
    """Mostly swaps like for like, so that the result parses and reaches the analysis."""
    seed = chance.choice(SEEDS)
    tokens = list(TOKENS[seed])
    names = [token for token in tokens if token.isidentifier() and token not in KEYWORDS] + ODD_NAMES * 2
    for _ in range(chance.randint(1, 3)):
        at, other = chance.randrange(len(tokens)), chance.randrange(len(tokens))
        if chance.random() < 0.15:
            tokens[at : at + chance.randint(0, 3)] = tokens[other : other + chance.randint(0, 6)]
        elif tokens[at] in names or tokens[at][0].isdigit():
            tokens[at] = chance.choice(
                ODD_NUMBERS if tokens[at][0].isdigit() and at % 3 != other % 3 else names
            )
        elif chance.random() < 0.2:
            tokens[at] = chance.choice(KEYWORDS)
    return " ".join(tokens).replace("\n ", "\n"), seed


def grafted(chance):
    """Puts one expression, from any of the specs, in place of another."""
    seed = chance.choice(SEEDS)
    text = seed.read_text()
    donor = seed if chance.random() < 0.8 else chance.choice(SEEDS)
    old, new = chance.choice(expressions_in(seed)), chance.choice(expressions_in(donor))
    piece = chance.choice(ODD_NUMBERS + ODD_NAMES) if chance.random() < 0.2 else donor.read_text()[new]
    form = chance.choice(["({1})", "({1})", "({0}) * ({1})", "({0})[{1}]", "({0}) < ({1})", "sum({1})"])
    return text[: old.start] + form.format(text[old], piece) + text[old.stop :], seed


@functools.cache
def expressions_in(seed):
    text = seed.read_text()
    starts = [0, *(match.end() for match in re.finditer("\n", text))]
    kinds = ("name", "number", "binary", "call", "index", "comparison", "conditional", "match", "array")
    spans = [n.span for each in parse(text, "") for n in each.descendants() if n.kind in kinds]
    return [slice(start := starts[s.line - 1] + s.column - 1, start + s.length) for s in spans]


@fuzzing
@given(
    st.text() | st.lists(st.sampled_from([*KEYWORDS, " ", " ", "\n", "x", "1", '"', "'", "#"])).map("".join)
)
def test_any_text(text):
    check(text)


@fuzzing
@given(st.randoms(use_true_random=True))
def test_mutations_of_good_specs(chance):
    check(*chance.choice([mutated, grafted])(chance))
