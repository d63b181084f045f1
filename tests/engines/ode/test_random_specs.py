import random

import numpy as np
import pytest

import hbvdsl
from hbvdsl.ir.windows import Window
from tests.engines.ode import interpreter

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")
TIMES = [0.0, 1.37, 2.0, 4.0]
BREAKS = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5]


def random_spec(seed, closed):
    rng = random.Random(seed)
    names = ["A", "B", "C", "D"][: rng.randint(2, 4)]
    ageing = rng.choice([", ageing continuous", ", ageing exact", ""])
    ageing += ", open ended" if ageing and (closed or rng.random() < 0.5) else ""

    def factor():
        other = rng.choice(names)
        return rng.choice(
            [
                "p",
                "(q + age / 10)",
                "exp(-q * age ^ p)",
                "(if sex == male then p else 1)",
                "(if age >= edge then 1 else q)",
                "(if time < switch then p else 1 + q)",
                "(1 + sin(time) / 2)",
                "(if mod(time, 1) < 0.5 then 1 else q)",
                "steps",
                "slopes",
                f"{other} / everyone",
                f"people({other}[female]) / people(everyone)",
                f"sum(mix[band, k] * (sum({other} by band) / sum(everyone by band))[k] for k in band)",
            ]
        )

    def rate():
        return rng.choice([" * ", " + "]).join(factor() for _ in range(rng.randint(1, 3)))

    lines = [
        "time 0 to 4 years",
        "axis sex = female, male",
        f"axis age = 0 to 3 step 1{ageing}",
        "bands band of age = young: 0, old: 2",
        f"compartments {', '.join(names)} by sex, age",
        *(f"param {name} = {rng.uniform(0.2, 0.9):.3f}" for name in "pq"),
        "param edge = 1.3; param switch = 1.5; param day = 2",
        "let mix by band, band = [[1, q], [0.1, p]]",
        'table steps by time, age = "table.csv"',
        'table slopes by time, age = "table.csv" linear in time',
        *(f"init {name} = {rng.randint(5, 50)} + age each" for name in names[:2]),
        f"event campaign at day {{ move A[age < 2] -> {names[-1]} fraction q; move B -> A fraction 0.3 }}",
        f"flow back: B[female] -> A[male, age = 1] at {rate()}",
    ]
    for i in range(rng.randint(2, 4)):
        source, target = rng.sample(names, 2)
        lines.append(
            f"flow f{i}: {source} -> {target} " + rng.choice([f"at {rate()}", f"total {source} * ({rate()})"])
        )
    if not closed:
        lines.append(f"flow deaths: everyone -> outside at {rate()}")
        lines.append("flow births: outside -> A[age = 0] total p * sum(everyone[female]) each")
        lines.append("event census at 3 { scale everyone to 100 + age }")
    flows = [line.split()[1].rstrip(":") for line in lines if line.startswith(("flow", "event campaign"))]
    lines += [f"output moved_{name} = count({name})" for name in flows]
    lines += [f"output lived_{name} = person_time({name})" for name in names]
    lines += [f"output old_men_{name} = people({name}[male, age = 2])" for name in names]
    lines.append("output alive = people(everyone)")
    return "\n".join(lines), flows, names


@pytest.mark.parametrize("seed", range(8))
def test_compiled_model_agrees_with_the_interpreter(write, seed):
    closed = seed % 2 == 0
    text, flows, names = random_spec(seed, closed)
    write("time,age_from,age_to,value\n0,0,1,0.2\n0,1,3,0.9\n2.5,0,2,0.7\n2.5,2,3,0.1", "table.csv")
    solver, tolerance = [("fast", 1e-8), ("fast", 4e-5), ("tsit5", 1e-8)][seed % 3]
    model = hbvdsl.load(write(text), solver=solver, tolerance=tolerance)
    outputs = model.program.outputs
    windows = [Window(output.expr, 0, time) for time in TIMES for output in outputs.values()]
    ours = model.evaluator(windows).read(model.draws().thetas).values.reshape(len(TIMES), -1)

    for row, book in zip(ours, interpreter.run(model.program, TIMES, BREAKS), strict=True):
        alive = sum(value for place, value in book.items() if place[0] in names and isinstance(place, tuple))
        expected = [
            *(book[f] for f in flows),
            *(book["lived", n] for n in names),
            *(book[n, (1, 2)] for n in names),
            alive,
        ]
        np.testing.assert_allclose(
            row, expected, rtol=30 * tolerance, atol=max(1e-6, 30 * tolerance), err_msg=text
        )
    if closed:
        np.testing.assert_allclose(ours[:, -1], ours[0, -1], rtol=1e-12)
