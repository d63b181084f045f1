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


HEAD = """time 0 to 9 days
axis sex = f, m
axis age = 0 to 3 step 1
bands b of age = lo: 0, hi: 1
compartments S, I by sex, age
compartments R
param p = 1
let M by b, b = [[1, p], [2, 3]]
init S = 1 each
flow a: S -> I at p
event e at 1 { move I -> R fraction 0.1 }
"""
# Sentences that nearly all parse. `$X` is any of X's forms, and the first ends the recursion.
FORMS = {
    "N": [*"SIRpMbfaexyg", "age", "sex", "lo", "everyone", "outside", "time", "compartment", "time_in_state"],
    "P": ["S", "S", "I", "R", "everyone", "outside", "$N", "S[$C]", "I[$C]", "S, R"],
    "A": ["age", "sex", "b", "$N"],
    "C": ["f", "lo", "$A", "$A = $E", "age = $E to $E", "$E < $E", "$C, $C", "time = $E", "$E"],
    "E": [
        *[
            "1",
            "2",
            "p",
            "p",
            "age",
            "$N",
            "$N",
            *ODD_NUMBERS,
            "($E + $E)",
            "($E * $E)",
            "($E / $E)",
            "($E ^ $E)",
        ],
        *[
            "($E < $E)",
            "($A == $N)",
            "($E or not $E)",
            "(if $E then $E else $E)",
            "$N[$C]",
            "($E)[$C]",
            "[$E, $E]",
        ],
        *[
            "match $A { $N: $E; else: $E }",
            "sum($E)",
            "sum($E by $A)",
            "sum($E over $A)",
            "sum($E for y in $A)",
        ],
        *["people($P)", "people($P, $E)", "count($N)", "count(a[$C], $E)", "count(S -> $P)", "count(-> $P)"],
        *[
            "over_time($E)",
            "at_event(e, $E)",
            "discounted($E, $E)",
            "min($E, $E)",
            "floor($E)",
            "($E) per year",
        ],
        *["$N($E)", "Normal($E, $E)", "average($N, $E)", "$N(y = $E)"],
    ],
    "L": [
        *[
            "output x = $E",
            "cost x = $E",
            "let x = $E",
            "let x by $A, $A = $E",
            "let g(y) = $E",
            "init $P = $E each",
        ],
        *["flow x: $P -> $P at $E", "flow y: $P -> $P total $E each", "flow g: $P -> $P probability $E"],
        *["event x at $E { move $P -> $P fraction $E }", "event y every $E from $E to $E { scale $P to $E }"],
        *["param x = $E ~ Uniform($E, $E)", "param y ~ Gamma(mean = $E, sd = $E) above $E range $E to $E"],
        *["cohort x from $E { take $P; scale $P by $E; init $P = $E }", "require $P at $E between $E and $E"],
        *[
            "scenario x for y in $E { $N = $E; without $N }",
            "group g = $N, $N",
            "group $N += $N",
            "copy g: x of $N",
        ],
        *[
            "axis x = 0 to $E step $E, ageing exact",
            "bands y of $A = u: 0, v: $E",
            "compartments x by $A, $A",
        ],
        *[
            "economics { horizon $E to $E; discount costs $E }",
            "distance = $E",
            "start at equilibrium within $E",
        ],
        *[
            "engine markov, cycle $E",
            "engine individuals, cycle 1\nattribute x = $E { on $N: $E }",
            "order $N then $N",
        ],
    ],
}


def invented(chance):
    def filled(text, depth):
        def choice(slot):
            forms = FORMS[slot[1]]
            return filled(chance.choice(forms if depth < 4 else forms[:1]), depth + 1)

        return re.sub(r"\$(\w)", choice, text)

    return HEAD + filled("$L\n" * chance.randint(1, 3), 0)


@fuzzing
@given(st.randoms(use_true_random=True))
def test_invented_statements(chance):
    check(invented(chance))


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
