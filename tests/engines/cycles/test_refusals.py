import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError

BASE = "time 0 to 10 years\ncompartments A, B\ninit A = 10\nflow go: A -> B at 0.1\n"


@pytest.mark.parametrize(
    ("engine", "lines", "code"),
    [
        ("ode", "flow f: B -> A at time_in_state", "E1201"),
        ("ode", "flow f: B -> A probability 0.1", "E0316"),
        ("markov", "attribute x = 1", "E1201"),
        ("markov", "start at equilibrium", "E1201"),
        ("markov, cycle 1e-320", "", "E0103"),
        ("markov, cycle 3 years", "", "E1202"),
        ("markov", "event e at 2.5 { move A -> B fraction 1 }", "E1202"),
        ("markov", "cohort c from 0.5 { take A }", "E1202"),
        ("markov, cycle 2 years", "axis age = 0 to 5 step 1, ageing yearly", "E1202"),
        ("markov, correction none, weights 1", "", "E0315"),
        ("markov, weights A", "", "E0315"),
        ("markov", "order go then go", "E0201"),
        ("markov", "order og", "E0204"),
        ("markov", "output x = time_in_state", "E1204"),
        ("markov", "flow f: B -> A at A[time_in_state > 1]", "E1204"),
        ("stochastic, runs 2.5", "", "E0315"),
        ("individuals", "flow f: B -> A at A", "E1201"),
        ("individuals", "flow f: outside -> A total 1", "E1201"),
        ("individuals", "event e at 2 { scale A by 2 }", "E1201"),
        ("individuals", "cohort c from 1 { take A; scale A to 5 }", "E1201"),
        ("individuals", "output x = person_time(A, B)", "E1201"),
        ("individuals", "flow f: B -> A at Uniform(0, 1)", "E1203"),
        ("individuals", "let u = Uniform(0, 1)\nattribute x = u", "E1203"),
        ("individuals", "attribute x = y\nattribute y = x", "E0205"),
        ("individuals", "attribute x = 1\nflow f: B -> A at average(x, 6 months)", "E1202"),
        ("individuals", "attribute x = 1\noutput y = x", "E1204"),
    ],
)
def test_what_an_engine_cannot_honour_is_refused(write, engine, lines, code):
    with pytest.raises(HbvError) as failure:
        analyse(write(BASE + lines), engine_line=engine)
    assert [each.code for each in failure.value.diagnostics if each.is_error] == [code]
