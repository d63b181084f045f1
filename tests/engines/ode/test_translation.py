"""JAX programs as native code, against the same programs run by XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hbvdsl
from hbvdsl.compiler.native import linking
from hbvdsl.compiler.native.translation.call import as_native_code

pytestmark = pytest.mark.skipif(not linking.is_wanted(), reason="native code is not used here")


def check(function, *args, is_native=True):
    kept = jax.tree.map(np.array, args)
    args = jax.tree.map(jnp.asarray, args)
    lowered = jax.jit(as_native_code(function)).lower(*args)
    assert ("hbvdsl_native" in lowered.as_text()) == is_native
    found, right = (jax.tree.leaves(f(*args)) for f in (lowered.compile(), jax.jit(function)))
    for a, b in zip(found, right, strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)
    jax.tree.map(np.testing.assert_array_equal, args, kept)


def row(a, i):
    return lax.dynamic_index_in_dim(a, i, keepdims=False)


# Each takes two square arrays and an index that may be out of range.
STEPS = [
    lambda a, b, i: a,
    lambda a, b, i: a + 0.5 * b,
    lambda a, b, i: jnp.sin(a * b),
    lambda a, b, i: jnp.where(a > b, a, b),
    lambda a, b, i: a.T,
    lambda a, b, i: a[::-1] - b,
    lambda a, b, i: jnp.roll(a, 1, 1),
    lambda a, b, i: a.reshape(-1)[::-1].reshape(a.shape),
    lambda a, b, i: a - b.mean(0),
    lambda a, b, i: a - a.max(1, keepdims=True) / 2,
    lambda a, b, i: a + b[0, -1],
    lambda a, b, i: jnp.tanh(a @ b.T / len(a)),
    lambda a, b, i: a + row(b, i),
    lambda a, b, i: a.at[0].set(b[-1]),
    lambda a, b, i: a.at[1:].set(a[:-1]),
    lambda a, b, i: a.at[:, i].add(a[0]),
    lambda a, b, i: a.at[jnp.array([i, 0, i])].add(b[:1] * jnp.ones((3, 1))),
    lambda a, b, i: lax.dynamic_update_index_in_dim(a, row(a, i + 1)[::-1], i, 0),
    lambda a, b, i: lax.dynamic_update_index_in_dim(a, b[:, 0], i, 0),
    lambda a, b, i: a[(jnp.arange(len(a)) + i) % len(a)],
    lambda a, b, i: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b, i: jnp.pad(a[1:], ((1, 0), (0, 0))),
]


def random_program(rng, depth):
    """From three arrays to three. Any may be read after it is updated, handed back twice, or swapped with another."""
    parts = []
    for _ in range(rng.integers(1, 6)):
        kind = rng.choice(["step", "while", "scan", "cond"], p=[0.55, 0.15, 0.15, 0.15]) if depth else "step"
        inner = [random_program(rng, depth - 1) for _ in range(2)] if kind != "step" else []
        parts.append((kind, inner, rng.integers(0, 1000, 5)))
    results = rng.integers(1, 6, 3)

    def program(arrays, i):
        pool = list(arrays)
        for kind, inner, picks in parts:
            a, b, c, outer = (pool[n % len(pool)] for n in picks[:4])
            if kind == "step":
                pool.append(STEPS[picks[4] % len(STEPS)](a, b, i))
            elif kind == "cond":
                other = inner[1] if picks[4] % 2 else lambda same, _: same
                pool += lax.cond((i + picks[4] // 2) % 3 > 0, inner[0], other, (a, b, c), i)
            elif kind == "while":
                one_round = lambda n, x, f=inner[0], z=outer: f((*x, z), n)[:2]  # noqa: E731
                pool += lax.fori_loop(0, (i + picks[4]) % 4, one_round, (a, b))
            else:

                def one_row(carry, given, f=inner[0], z=outer):
                    x, y, shown = f((carry[0] + given, carry[1], z), i)
                    return (x / 2, y), shown[0]

                carry, rows = lax.scan(one_row, (a, b), c, reverse=bool(picks[4] % 2))
                pool += [*carry, rows]
        return tuple(pool[-n % len(pool)] for n in results)

    return program


@pytest.mark.parametrize("seed", range(24))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    # Arrays of these sizes are kept in registers, on the stack and in working space.
    size, program = [3, 6, 19][seed % 3], random_program(rng, 2)
    check(program, tuple(rng.normal(size=(3, size, size))), np.int64(rng.integers(-1, size + 1)))


ODD = np.array([0.0, -0.0, 1.0, -1.0, 2.5, -2.5, 1e-200, 700.0, -800.0, np.inf, -np.inf, np.nan])


def test_each_operation_on_odd_numbers():
    unary = [
        jnp.exp,
        jnp.log,
        jnp.sqrt,
        jnp.sin,
        jnp.cos,
        jnp.tanh,
        jnp.expm1,
        jnp.log1p,
        jnp.floor,
        jnp.ceil,
    ]
    unary += [jnp.abs, jnp.sign, jnp.negative, jnp.square, jnp.isfinite, jnp.isnan, lax.erf, lax.erfc]
    unary += [
        lax.logistic,
        lambda x: x**3,
        lambda x: x**-2,
        lambda x: x.astype(int),
        lambda x: x.astype(bool),
    ]
    binary = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.power, jnp.minimum, jnp.maximum, lax.rem]
    binary += [jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal, jnp.equal, jnp.not_equal]
    check(lambda x: [*(f(x) for f in unary), *(f(*jnp.meshgrid(x, x)) for f in binary)], ODD)


def test_whole_numbers_and_truths():
    def function(n):
        is_odd, short = n % 2 == 1, n.astype("int32")
        whole = [
            n // 3,
            n % 3,
            -n,
            abs(n),
            jnp.sign(n),
            n**2,
            ~n,
            n & 6,
            jnp.clip(short, -2, 3),
            short.astype(float),
        ]
        truths = [~is_odd, is_odd ^ (n > 0), is_odd.any(), is_odd.all(), is_odd.sum(), is_odd * 2.5]
        return whole, truths, lax.select_n(short % 3, n, 2 * n, 3 * n), n.max(), n.min()

    check(function, np.arange(-11, 12))


@pytest.mark.parametrize("shape", [(2, 3, 2), (3, 20, 7), (18, 2, 21)])
def test_reductions_along_any_axes(shape):
    x = np.random.default_rng(0).integers(-3, 4, shape) / 2
    x[1, 1, 1] = np.nan
    reductions = [jnp.sum, jnp.prod, jnp.max, jnp.min]
    check(lambda x: [f(x, axes) for f in reductions for axes in (0, 1, 2, (0, 2), (1, 2), None)], x)
    check(lambda x: [f(x, axis) for f in (jnp.argmax, jnp.argmin) for axis in range(3)], x)


@pytest.mark.parametrize("seed", range(4))
def test_products_in_any_order(seed):
    rng = np.random.default_rng(seed)
    sizes = dict(zip("bijkl", rng.permutation([1, 2, 5, 18, 23]), strict=True))
    for formula in ["ij,j->i", "ij,i->j", "ij,kj->ik", "ji,jk->ki", "bij,jbk->bik", "ijk,kjl->il", "i,j->ij"]:
        a, b = (rng.normal(size=[sizes[n] for n in each]) for each in formula.split("->")[0].split(","))
        # A constant is rearranged when it is compiled.
        check(lambda x, y, f=formula, a=a, b=b: [jnp.einsum(f, *p) for p in [(x, y), (a, y), (x, b)]], a, b)


@pytest.mark.parametrize("mode", ["clip", "fill"])
def test_indices_out_of_range(mode):
    def function(x, i):
        rows = x.at[i].get(mode=mode)
        return (
            rows,
            x.at[i, i[::-1]].get(mode=mode),
            x.at[:, i].add(1.5, mode=mode),
            x.at[i[:3]].set(2 * x[:3], mode=mode),
            jax.vmap(lambda one, n: one.at[n].add(one.at[n + 1].get(mode=mode), mode=mode))(x[:6], i),
            lax.dynamic_slice(x, (i[0], i[1]), (3, 4)),
            lax.pad(x, 7.0, [(-1, 2, 1), (3, -2, 0)]),
        )

    check(function, np.arange(63.0).reshape(7, 9), np.array([3, 40, -30, 3, -1, 8]))


def test_what_has_no_rule_is_left_to_xla():
    check(lambda x: lax.lgamma(jnp.sort(x)), np.array([3.0, 0.5, 7.0]), is_native=False)
    check(lambda n: 7 // n, np.array([0, 2]), is_native=False)


def test_a_batch_and_what_a_function_closes_over():
    def function(x, scale):
        return as_native_code(lambda x: lax.while_loop(lambda y: y < 9, lambda y: y * scale, x))(x)

    found = jax.jit(jax.vmap(function))(np.array([1.0, 2.0, 10.0]), np.array([2.0, 3.0, 4.0]))
    assert list(found) == [16, 18, 10]


DECAY = """
    time 0 to 4 years
    axis age = 0 to {last} step 1, ageing continuous, open ended
    compartments ill, well by age
    param rate = 0.3
    init ill = 1 each
    flow recovery: ill -> well at rate
    event cure at 2 {{ move ill -> well fraction 0.5 }}
    output cured = count(recovery)
"""


@pytest.mark.parametrize("bins", [4, 200])
def test_a_whole_run_is_native_and_reads_no_row_that_it_has_not_written(write, monkeypatch, bins):
    def poisoned(shape, dtype):
        return jnp.full(shape, np.nan if dtype == np.float64 else 10**9, dtype)

    monkeypatch.setattr(lax, "empty", poisoned)
    model = hbvdsl.load(write(DECAY.format(last=bins)), solver="fast")
    people = float(model.read("ill", [0]).sum())

    def left(rate):
        return (
            model.read("ill", [1, 3], {"rate": rate}).sum() + model.read("cured", [1], {"rate": rate}).sum()
        )

    lowered = jax.jit(jax.value_and_grad(left)).lower(0.3)
    assert "stablehlo.while" not in lowered.as_text()
    share = np.exp(-0.9) / 2
    assert lowered.compile()(0.3) == pytest.approx((people * (1 + share), people * -3 * share), rel=1e-6)


def test_a_loop_around_a_large_model_is_kept_from_becoming_one_kernel(write, monkeypatch):
    """As one kernel, a loop over the Gambia model's gradient takes XLA over four minutes to compile."""
    monkeypatch.setenv("HBVDSL_NATIVE", "0")
    write("outcome,time,value\nill,3,1", "rows.csv")
    model = hbvdsl.load(write(DECAY.format(last=200) + '    observe "rows.csv"'), solver="fast")
    evaluator = model.evaluator([row.window for row in model.program.observations])
    looped = jax.jit(lambda thetas: lax.map(lambda theta: evaluator(theta).values, thetas))
    assert "stablehlo.sort" in looped.lower(np.ones((2, 1))).as_text()
