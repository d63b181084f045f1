"""Native code against XLA's, and against SciPy."""

import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import hbvdsl
from hbvdsl.compiler.lower import evaluate
from hbvdsl.compiler.native import graph, linking
from hbvdsl.compiler.native.assembly import Function
from hbvdsl.compiler.native.loops import MARGIN, Assignment, Buffer, Space, write_loops
from hbvdsl.engines.ode import tape
from hbvdsl.engines.ode.tsit5 import Tsit5
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis, in_order, shape_of
from hbvdsl.ir.expr import BINARY, UNARY

pytestmark = pytest.mark.skipif(not linking.is_wanted(), reason="native code is not used here")


def random_expression(rng):
    """Over axes that are shorter than a vector, a whole number of vectors, and neither."""
    size = int(rng.choice([5, 8, 19]))
    age = Axis("age", tuple(map(str, range(size))), tuple(range(size + 1)))
    bands = Axis("bands", ("a", "b", "c"), (0, 1, 3, size), age)
    sex, place = Axis("sex", ("f", "m")), Axis("place", tuple("abcd"))
    shapes = [(), (age,), (sex,), (sex, age), (place, age), (age, age.copy()), (sex, place)]
    leaves = [build.state(f"x{n}", in_order(axes)) for n, axes in enumerate(shapes)]
    made = list(leaves)

    def one_of(items):
        return items[rng.integers(len(items))]

    for _ in range(14):
        a, b, kind = made[-1], one_of(made), rng.integers(9)
        axis = one_of(a.axes) if a.axes else None
        if kind == 0:
            op = one_of(sorted(UNARY))
            positive = build.operate("abs", a) if op in ("log", "sqrt") else build.operate("tanh", a)
            made.append(build.add(b, build.operate(op, build.add(positive, build.ONE))))
        elif kind == 1:
            op = one_of(sorted(BINARY))
            made.append(build.add(a, build.operate(op, build.operate("abs", a), build.operate("cos", b))))
        elif kind == 2:
            made.append(build.operate("select", build.operate("sin", b), a, one_of(made)))
        elif kind == 3 and axis:
            made.append(build.total(a, a.axes[: rng.integers(1, 3)] if rng.random() < 0.5 else [axis]))
        elif kind == 4 and axis:
            made.append(build.pick(a, axis, int(rng.integers(axis.size))))
        elif kind == 5 and axis:
            made.append(build.shift(a, axis))
        elif kind == 6 and age in a.axes:
            made.append(build.rename(a, age, age.copy()))
        elif kind == 7 and age in a.axes:
            made.append(build.regroup(a, age, bands))
        else:
            factor = build.const(rng.uniform(0.5, 1.5, shape_of(b.axes)), b.axes)
            made.append(build.add(build.mul(a, build.operate("tanh", b)), factor))
    return made[-1], leaves


def natively(root, known, seed):
    """The value, and the cotangent of each of `known`."""
    inputs = {}

    def leaf(expr):
        return inputs.setdefault(expr, graph.array(len(inputs), graph.varying_axes(expr)))

    wanted = [leaf(each) for each in known]
    (value,) = graph.simplified([root], leaf, known)
    arguments = [*evaluate(inputs, known), seed]
    inputs[root, "seed"] = graph.array("seed", root.axes)
    axes = [*(each.axes for each in list(inputs)[:-1]), root.axes]
    buffers = {
        each: Buffer.dense(f"%argument{n}", axes[n]).along(each.axes)
        for n, each in enumerate(inputs.values())
    }
    terms = graph.cotangents([(value, inputs[root, "seed"])], wanted)
    results = [(root.axes, value), *((each.axes, graph.add(*terms[each])) for each in wanted)]
    code, space = Function("test", [linking.FRAME]), Space("%result0", MARGIN)
    linking.open_buffers(code, len(arguments), len(results) + 1)
    targets = [
        Assignment(Buffer.dense(f"%result{n}", axes), each) for n, (axes, each) in enumerate(results, 1)
    ]
    write_loops(code, targets, buffers, space)
    shapes = [(space.size + MARGIN,), *(shape_of(axes) for axes, _ in results)]
    return jax.ffi.ffi_call(linking.link([code]), [jax.ShapeDtypeStruct(s, float) for s in shapes])(
        *arguments
    )[1:]


@pytest.mark.parametrize("seed", range(int(os.environ.get("NATIVE_SEEDS", 12))))
def test_random_expressions_and_their_cotangents_match_jax(seed):
    rng = np.random.default_rng(seed)
    root, leaves = random_expression(rng)
    # Zeros and ties test the derivatives at guarded points.
    values = [np.round(rng.uniform(-0.2, 1.5, shape_of(each.axes)), 1) for each in leaves]
    cotangent = rng.normal(size=shape_of(root.axes))

    @jax.jit
    def both(values, cotangent):
        value, pull_back = jax.vjp(lambda v: evaluate([root], dict(zip(leaves, v, strict=True)))[0], values)
        return [value, *pull_back(cotangent)[0]], natively(
            root, dict(zip(leaves, values, strict=True)), cotangent
        )

    for right, found in zip(*both(values, cotangent), strict=True):
        is_defined = np.isfinite(right)
        np.testing.assert_allclose(
            np.asarray(found)[is_defined], np.asarray(right)[is_defined], rtol=1e-7, atol=1e-9
        )


LARGE = """
    time 0 to 8 years
    start at equilibrium within 60 years
    axis sex = female, male
    axis age = 0 to 13.25 step 0.25, ageing continuous, open ended
    bands mixing of age = young: 0, old: 3
    compartments S, I, R by sex, age
    compartments water
    param beta = 2.3; param day = 3.3; param reach = 0.4; param switch = 2.7; param loss = 0.5
    init S = 50 each
    init I = 3 each
    let share = sum(I by mixing) / sum(S + I + R by mixing)
    let season = 1 + 0.3 * sin(time) * (if time < switch then 1 else 0.3)
    flow births: outside -> S[age = 0] total 0.1 * people(S + I + R) each
    flow death: S, I, R -> outside at 0.2
    flow shedding: outside -> water total 0.01 * people(I)
    flow decay: water -> outside at 2
    flow infection: S -> I at beta * season * share + 1e-3 * water
    flow recovery: I -> R at loss * (1 + age / 10) * (if sex == male then reach else 1)
    event campaign at day { move S -> R fraction reach }
    cohort ill from 2 { take I }
    output risk = count(recovery) / at_start(I)
    output cases = count(infection)
    output years = person_time(R)
    observe "rows.csv"
"""
ROWS = "outcome,cohort,time,time_end,value\nrisk,ill,2,6,1\ncases,,1,7.5,1\nyears,,4,8,1\nI,,4,,1"


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_a_large_model_has_the_values_and_gradients_of_xla(write, monkeypatch, tolerance):
    monkeypatch.setattr(tape, "RING_STEPS", (5, 5))
    write(ROWS, "rows.csv")
    model = hbvdsl.load(write(LARGE), solver="fast", tolerance=tolerance)
    evaluator = model.evaluator([row.window for row in model.program.observations])
    theta, weights = np.array(list(model.parameters.values())), np.array([1e4, 1, 0.7, 2])
    direction = np.array([0.7, -1.3, 0.4, 1.1, 0.9])

    def objective(theta):
        return weights @ evaluator(theta).values

    lowered = jax.jit(jax.value_and_grad(objective)).lower(theta)
    assert "hbvdsl_native" in lowered.as_text()
    value, gradient = lowered.compile()(theta)
    # Forward mode takes XLA's steps.
    right, slope = jax.jit(lambda theta: jax.jvp(objective, (theta,), (direction,)))(theta)
    assert np.all(np.abs(gradient) > 1)
    assert float(gradient @ direction) == pytest.approx(float(slope), rel=1e-8)
    monkeypatch.setenv("HBVDSL_NATIVE", "0")
    plain = jax.jit(lambda theta: objective(theta)).lower(theta)
    assert "hbvdsl_native" not in plain.as_text()
    assert [float(value), float(right)] == pytest.approx([float(plain.compile()(theta))] * 2, rel=1e-10)


AGEING = """
    time 0 to 5 years
    engine ode, tolerance 1e-8
    axis age = 0 to 77.5 step 0.5, ageing continuous
    compartments well, ill by age
    init well = 100 each
    flow onset: well -> ill at {rate} * age
    flow death: ill -> outside at 0.7
    observe "rows.csv"
"""


def test_a_stored_program_finds_its_native_code_in_a_new_process_and_reads_edited_numbers(write, tmp_path):
    write("outcome,time,value\nill,5,1", "rows.csv")
    script = (
        "import sys, hbvdsl; from hbvdsl.compiler.native import linking; import numpy as np\n"
        "m = hbvdsl.load(sys.argv[1], solver='fast'); e = m.evaluator([r.window for r in m.program.observations])\n"
        "print(e.read(np.zeros((1, 0))).values[0, 0], len(linking._engines), 'hbvdsl.engines.ode.fast' in sys.modules)"
    )

    def run(rate):
        command = [sys.executable, "-c", script, write(AGEING.format(rate=rate))]
        environment = os.environ | {"HBVDSL_CACHE": str(tmp_path / "cache")}
        value, kernels, traced = subprocess.check_output(command, env=environment, text=True).split()
        older, onset = 2 * (np.eye(155, k=-1) - np.eye(155)), np.diag(rate * np.arange(155) / 2)
        rates = np.block([[older - onset, 0 * onset], [onset, older - 0.7 * np.eye(155)]])
        assert float(value) == pytest.approx(100 * expm(5 * rates)[155:, :155].sum(), rel=1e-7)
        assert int(kernels) > 0
        return traced == "True"

    assert [run(0.003), run(0.004)] == [True, False]
    for file in (tmp_path / "cache").rglob("hbvdsl_native*"):
        file.write_bytes(file.read_bytes()[:-9])
    assert run(0.005)


def test_the_coefficients_of_tsit5_are_those_of_diffrax():
    theirs, ours = diffrax.Tsit5.tableau, Tsit5.scheme
    for i, row in enumerate(theirs.a_lower, 1):
        np.testing.assert_allclose(ours.starts[i, 1 : i + 1], row, rtol=1e-15)
    np.testing.assert_allclose(
        jnp.stack([ours.times, ours.weights, ours.error_weights]),
        [[0, *theirs.c], theirs.b_sol, theirs.b_error],
    )


FAR_APART = """
import ctypes, mmap, jax, numpy as np
from hbvdsl.compiler.native import linking
from hbvdsl.compiler.native.assembly import Function

def linked(number):
    code = Function("test", [linking.FRAME])
    linking.open_buffers(code, 1, 1)
    value = code.arithmetic("mul", [code.load("%argument0", 0, [], 1), code.number(number, 1)], 1)
    code.store(code.arithmetic("exp", [value], 1), "%result0", 0, [], 1)
    return jax.ffi.ffi_call(linking.link([code]), jax.ShapeDtypeStruct((), float))

def address(block):
    return ctypes.addressof(ctypes.c_char.from_buffer(block))

linked(0.1)
# One page is left free, 3 GB from the next, as may happen in a process that has run for long.
hole, gap, filling = mmap.mmap(-1, mmap.PAGESIZE), mmap.mmap(-1, 3 << 30), []
for size in (1 << 24, 1 << 18, mmap.PAGESIZE):
    while address(block := mmap.mmap(-1, size)) > address(gap):
        filling.append(block)
hole.close()
assert np.isclose(linked(0.3)(2.0), np.exp(0.6))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on where Linux puts new pages")
def test_code_and_its_constants_may_lie_far_apart_in_memory(tmp_path):
    subprocess.run(
        [sys.executable, "-c", FAR_APART], env=os.environ | {"HBVDSL_CACHE": str(tmp_path)}, check=True
    )
