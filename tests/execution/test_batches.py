import os
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest

from hbvdsl.diagnostics import HbvError
from hbvdsl.execution.batches import Batched
from hbvdsl.execution.tasks import run_tasks, worker_count


def pair(x, y):
    return {"sum": x.sum() + y, "double": 2 * x}


@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize("group", [1, 7])
def test_every_draw_gets_its_own_result_however_many_there_are(monkeypatch, group, threads):
    monkeypatch.setenv("HBVDSL_THREADS", threads)
    batched, rng = Batched(pair, group), np.random.default_rng(0)
    for count in (0, 1, 6, 7, 8, 500):
        x, y, done = rng.integers(100, size=(count, 3)), rng.random(count), []
        result = batched(x, y, progress=done.append)
        np.testing.assert_array_equal(result["sum"], x.sum(1) + y)
        np.testing.assert_array_equal(result["double"], 2 * x)
        assert sum(done) == count


def test_a_function_is_traced_once_for_each_shape():
    shapes = []
    batched = Batched(lambda x: shapes.append(x.shape) or x.sum())
    for count, width in ((50, 2), (3, 2), (9, 4)):
        assert batched(np.ones((count, width))).tolist() == [width] * count
    assert shapes == [(2,), (4,)]


def test_parts_keep_memory_flat(monkeypatch):
    monkeypatch.setenv("HBVDSL_THREADS", "2")
    batched = Batched(lambda x: x * np.ones(100_000))
    batched(np.ones(1))
    tracemalloc.start()
    total = sum(part[:, 0].sum() for _, part in batched.parts(np.ones(2000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 2000
    assert peak < 2000 * 800_000 / 5


def test_tasks_run_at_once_and_in_order(monkeypatch):
    monkeypatch.setenv("HBVDSL_THREADS", "2")
    meeting = threading.Barrier(2, timeout=30)

    def work(item):
        meeting.wait()
        return item, worker_count()

    assert list(run_tasks(work, range(20))) == [(item, 1) for item in range(20)]


def test_a_failing_task_stops_the_rest(monkeypatch):
    monkeypatch.setenv("HBVDSL_THREADS", "2")
    started = []
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(lambda item: started.append(item) or 1 / (item - 3), range(10_000)))
    assert len(started) < 20


@pytest.mark.parametrize("text", ["0", "-1", "two", "1.5"])
def test_a_bad_thread_count_is_explained(monkeypatch, text):
    monkeypatch.setenv("HBVDSL_THREADS", text)
    with pytest.raises(HbvError, match="E0906"):
        worker_count()


ON_THREE_DEVICES = """
import sys
import jax, numpy as np
import hbvdsl
from hbvdsl.execution.programs import SideBySide, bytes_needed

model = hbvdsl.load(sys.argv[1])
evaluator = model.evaluator([row.window for row in model.program.observations])
assert len(jax.devices()) == 3
# The branch that a GPU takes: the solver's loops are vectorised.
jax.default_backend = lambda: "gpu"
thetas = np.load(sys.argv[2])
np.save(sys.argv[2], evaluator.read(thetas, retry=False).values)

program = SideBySide(lambda x: x * np.arange(1000.0), jax.devices(), memory=100_000)
x = np.arange(100.0)
size = program.size_for([x])
compiled = program.compiled([x], size)
assert size % 3 == 0 and 90_000 < bytes_needed(compiled) <= 100_000
assert [shard.data.shape for shard in compiled(x[:size]).addressable_shards] == [(size // 3, 1000)] * 3
np.testing.assert_array_equal(program([x]), np.outer(x, np.arange(1000)))
"""


def test_draws_are_sharded_over_devices_in_batches_that_fit_memory(specs, tmp_path):
    import hbvdsl

    spec, path = specs / "examples" / "outbreak.hbv", tmp_path / "draws.npy"
    model = hbvdsl.load(spec)
    thetas = np.asarray(model.theta()) * np.random.default_rng(1).uniform(0.5, 1.5, (50, 4))
    thetas[17, 0] = np.nan
    np.save(path, thetas)
    subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES, spec, path],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
        check=True,
    )
    expected = model.evaluator([row.window for row in model.program.observations]).read(thetas, retry=False)
    assert expected.failed == [17]
    np.testing.assert_allclose(np.load(path), expected.values, rtol=1e-7)
