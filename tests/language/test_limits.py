import time
import tracemalloc

import pytest

from hbvdsl import limits

HEAD = "time 0 to 100 days\ncompartments S\ninit S = 1\n"
WIDE = "".join(f"axis {name} = 0 to 10000 step 1\n" for name in "abc")


def numbers(count):
    return ",".join(["1"] * count)


PAST = {
    "SPEC_BYTES": [HEAD + "#" * limits.SPEC_BYTES],
    "BRACKET_DEPTH": [HEAD + "let x = " + "(" * 51 + "1" + ")" * 51, HEAD + "let x = " + "[" * 150_000],
    "EXPRESSION_DEPTH": [
        HEAD + "let x = 1" + "+1" * 401,
        HEAD + "let x = 1" + "+1" * 95_000,
        HEAD + "let x = " + "-" * 190_000 + "1",
        HEAD + "".join(f"let x{i} = x{i + 1}\n" for i in range(5000)),
    ],
    "EXPRESSION_NODES": [
        HEAD
        + "let f0(x) = x\nlet y = f40(time)\n"
        + "".join(f"let f{i + 1}(x) = f{i}(x + 1) + f{i}(x * 2)\n" for i in range(40))
    ],
    "AXIS_BINS": [
        HEAD + "axis a = 0 to 1e15 step 1",
        HEAD + "axis a = " + ",".join(f"a{i}" for i in range(10_001)),
    ],
    "STATES": [
        HEAD + "axis a = 0 to 2000 step 1\naxis b = 0 to 2000 step 1\ncompartments T by a, b\ninit T = 1 each"
    ],
    "ARRAY_CELLS": [
        HEAD + WIDE + f"let x = {body}"
        for body in (
            "a * b * c",
            "time[a < 5, b < 5, c < 5]",
            "a < 5 < b",
            "sum(a * o for o in a)",
            "sum(a for o in b)",
            "a == b",
        )
    ],
    "CONSTANT_CELLS": [
        HEAD + "axis a = 0 to 500 step 1\naxis b = 0 to 500 step 1\nlet x = a * b" + " + 1" * 390
    ],
    "EVENT_TIMES": [
        HEAD + "event e every 1e-9 { scale S by 1 }",
        HEAD + f"event e at {numbers(20_001)} {{ scale S by 1 }}",
        HEAD.replace("100", "1e9") + "axis age = 0 to 1 step 1, ageing yearly",
    ],
    "LANDINGS": [HEAD + "axis a = 0 to 201 step 1\ncompartments T by a\nflow f: S -> T at 1 + a"],
    "SCENARIOS": [
        HEAD + f"scenario s for a in {numbers(100)} for b in {numbers(100)} {{ }}",
        HEAD + "".join(f"scenario s{i} {{ init S = 2 }}\n" for i in range(1001)),
    ],
}


PAST_WITH_OWN_CODE = {
    "STAGES": ("E0319", "flow f: S -> outside after Gamma(mean = 5, shape = 51)"),
    "INFECTED_STATES": (
        "E1304",
        "axis a = 0 to 65 step 1\ncompartments U, V by a\ninit U, V = 1 each\n"
        "flow f: U -> V at sum(V)\noutput o = reproduction_number()",
    ),
    "DELAY_CELLS": (
        "E0320",
        "flow f: S -> outside at 1\noutput o = delayed(count(f), Gamma(mean = 0.001, shape = 2))",
    ),
}


@pytest.mark.parametrize("limit", PAST_WITH_OWN_CODE)
def test_some_limits_have_their_own_message(limit, write, diagnose):
    code, text = PAST_WITH_OWN_CODE[limit]
    first = diagnose(write(HEAD + text))[0]
    assert first.code == code and f"{getattr(limits, limit):,}" in first.message


def test_every_limit_is_tested():
    assert {*PAST, *PAST_WITH_OWN_CODE, "EXTENDS_DEPTH"} == {name for name in vars(limits) if name.isupper()}


@pytest.mark.parametrize(
    "text", [pytest.param(text, id=f"{name}-{i}") for name in PAST for i, text in enumerate(PAST[name])]
)
def test_past_a_limit_is_refused_quickly(text, write, diagnose):
    spec = write(text)
    diagnose(HEAD)
    began = time.process_time()
    found = diagnose(spec)
    assert time.process_time() - began < 2
    assert found[0].code == ("E0402" if len(text) > limits.SPEC_BYTES else "E0103")


@pytest.mark.parametrize("text", PAST["STATES"] + PAST["ARRAY_CELLS"], ids=len)
def test_nothing_large_is_allocated_first(text, diagnose):
    tracemalloc.start()
    try:
        diagnose(text)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_depth_of_extends(write, diagnose):
    write(HEAD, "0.hbv")
    chain = [write(f'extends "{i}.hbv"', f"{i + 1}.hbv") for i in range(limits.EXTENDS_DEPTH + 1)]
    assert diagnose(chain[-2]) == []
    assert diagnose(chain[-1])[0].code == "E0103"


def test_just_inside_the_limits_is_accepted(diagnose):
    assert diagnose(HEAD + "output x = " + "(" * 50 + "1" + ")" * 50 + "\noutput y = 1" + "+1" * 390) == []
