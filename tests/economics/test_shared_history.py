import numpy as np
import pytest

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.compiler.divergence import history_of
from hbvdsl.economics import runs
from hbvdsl.economics.forks import fork_time
from hbvdsl.economics.ledger import Ledger

BASE = """
time 0 to 30 years
compartments A, B, C
param p = 0.1
param q = 0.1
param when = 20
init A = 100
flow ill: A -> B at q
economics { horizon 20 to 30 }
"""
RANGES = {"p": (0, 1), "q": (0, 1), "when": (20, 25)}


@pytest.mark.parametrize(
    ("text", "matters"),
    [
        ("flow f: B -> C at if time >= 20 then p else 0", False),
        ("flow f: B -> C at if time > 19.99 then p else 0", True),
        ("flow f: B -> C at if time < 20 then 0 else p", False),
        ("flow f: B -> C at if time >= when then p else 0", False),
        ("flow f: B -> C at if time >= when - 1 then p else 0", True),
        ("flow f: B -> C at p * clamp((time - 20) / 5, 0, 1)", False),
        ("flow f: B -> C at p * max(19 - time, 0)", True),
        ("flow f: B -> C at p * (sin(time) > 2 * cos(time))", True),
        ("flow f: B -> C at if people(B) > 50 then p else 0", True),
        ("flow f: C -> A at p", False),
        ("flow f: A -> B at p * C", False),
        ("flow f: C -> A at p\nevent e at 10 { move A -> C fraction 0.5 }", True),
        ("event e at 20 { move A -> C fraction p }", False),
        ("event e at when { move A -> C fraction p }", False),
        ("event e at 5, 25 { scale A by p }", True),
        ("event e every 1 { move A -> C fraction p * (time >= 20) }", False),
        ('table t by time = "t.csv"\nflow f: B -> C at p * t', False),
        ('table t by time = "t.csv", linear in time\nflow f: B -> C at p * t', True),
        ("init B = p", True),
        ("event e every 25 { move A -> C fraction p }", False),
        ("event e every 25 { move A -> C fraction p }\nstart at equilibrium", True),
    ],
)
def test_whether_a_parameter_acts_before_the_horizon(write, text, matters):
    write("time,value\n0,0\n20,1\n", "t.csv")
    assert ("p" in history_of(analyse(write(BASE + text))[None], 20, RANGES).parameters) == matters


def test_runs_fork_where_they_first_differ(write):
    def fork(text):
        return fork_time(
            {analyse(write(BASE + text))[None]: np.array([[p, 0.1, 20] for p in np.arange(9) / 9])}
        )

    assert fork("event e at 20 { move A -> C fraction p }") == 20
    assert fork("event e at 17 { move A -> C fraction p }") == 17
    assert fork("flow f: B -> C at if time >= 15 then p else 0") == 15
    assert fork("flow f: B -> C at p") is None


AGEING = """
time 0 to 30 years
axis age = 0 to 6 step 1, ageing yearly, open ended
compartments S, I, V by age
param beta = 0.8
param reach = 0
param when = 22
param early = 0
init S = 100 each
init I = 1 each
start at equilibrium within 200 years
flow infection: S -> I at beta * people(I) / people(everyone) * (1 + time / 50)
flow recovery: I -> S at 0.3 + early * (time >= 10)
flow death: everyone -> outside at 0.1
event births every 1 { move outside -> S[age = 0] total 0.105 * people(everyone) }
event opening at 20 { move S[age < 3] -> V fraction reach }
event later at when { move S -> I fraction 0.1 }
output first = at_start(V) + at_start(I[age = 0])
output doses = count(opening) + count(later)
cost care = person_time(I, age)
economics { horizon 20 to 30; discount costs 3% }
scenario vaccinate for share in 0.3, 0.9 { reach = share }
scenario sooner { early = 0.1 }
scenario waning extends sooner { reach = 0.5; flow waning: V -> S at 0.2 }
scenario waning_more extends waning { reach = 0.7; early = 0 }
"""


def test_forked_runs_equal_whole_ones_and_share_their_past(write, monkeypatch):
    model = hbvdsl.load(write(AGEING), tolerance=1e-9)
    thetas = model.draws({"beta": [0.7, 0.9, 0.9], "when": [18, 20, 25]}).thetas
    ledger = Ledger(model.program, [])
    runner = runs.Runner(model, [None, *model.scenarios], ledger.windows, thetas)
    runner.fork = 20
    pasts, solve = [], runner._solve
    monkeypatch.setattr(runner, "_solve", lambda *args: pasts.append(solve(*args)) or pasts[-1])
    forked = runner.read(runner.settled(thetas))
    # Six scenarios have two programs, and two histories for each draw.
    assert len(runner._groups) == 2 and [len(past.states) for past in pasts] == [6]
    runner.fork = None
    whole = runner.read(runner.settled(thetas))
    assert not forked.failures and np.isfinite(whole.values).all()
    np.testing.assert_allclose(forked.values, whole.values, rtol=1e-6)
